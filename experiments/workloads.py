"""Jobs to time. Each function prepares its inputs, and returns a call that does the work."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import jaxbdsde as bd
from experiments import problems
from jaxbdsde.cli import load

Call = Callable[[], Any]
KEY = np.zeros(2, np.uint32)


def config(name: str, *overrides: str) -> Call:
    """A direct call, on all the devices."""
    case = load(name, overrides)
    options = case.options | {"key": KEY, "dw": case.dw, "devices": jax.devices()}
    return functools.partial(bd.solve, case.problem, case.x0, **options)


def under_jit(name: str, gradient: bool = False) -> Call:
    """y0, and perhaps its gradient in x0 and in a factor on each of sigma, f, g and the terminal data."""
    case = load(name)

    def scaled(key: str, factor: jax.Array) -> Any:
        fn = getattr(case.problem, key)
        return fn and (lambda *arguments: factor * fn(*arguments))

    def y0(x0: Any, factors: dict[str, jax.Array]) -> jax.Array:
        problem = dataclasses.replace(case.problem, **{key: scaled(key, a) for key, a in factors.items()})
        return bd.solve(problem, x0, key=KEY, dw=case.dw, **case.options).y0

    inputs = jax.device_put((case.x0, dict.fromkeys(("diffusion", "driver", "noise", "terminal"), 1.0)))
    return functools.partial(jax.jit(jax.value_and_grad(y0, (0, 1)) if gradient else y0), *inputs)


def noise_paths(count: int, steps: int = 320) -> Call:
    """y0 of `allen-cahn-noise` under `jit` and a `vmap` over `dw`."""
    case, dws = load("allen-cahn-noise"), jnp.asarray(problems.noise_paths(count, steps, 1.0))

    def y0(dw: jax.Array) -> jax.Array:
        return bd.solve(case.problem, case.x0, key=KEY, dw=dw, devices=jax.devices()).y0

    return functools.partial(jax.jit(jax.vmap(y0)), dws)


def mean(rtol: float, seed: int = 0) -> Call:
    """That of y0² on `allen-cahn-noise`."""
    case = load("allen-cahn-noise")
    options = {"key": jax.random.key(seed), "of": jnp.square, "rtol": rtol, "devices": jax.devices()}
    return functools.partial(bd.expectation, case.problem, case.x0, **options)


def strip(count: int) -> Call:
    """The price, delta and vega of `down-and-out`, under `jit` and a `vmap` over the strike."""

    def price(spot: float, sigma: float, strike: float) -> jax.Array:
        p = {"r": 0.08, "q": 0.04, "sigma": sigma, "K": strike, "rebate": 3.0, "sign": 1.0}
        return bd.solve(problems.knock_out(p, 0.5, 95.0, np.inf), spot, key=KEY, steps=100).y0

    greeks = jax.jit(jax.vmap(jax.value_and_grad(price, (0, 1)), (None, None, 0)))
    return functools.partial(greeks, 100.0, 0.25, np.linspace(90, 120, count))


def network(gradient: bool) -> Call:
    """`allen-cahn-noise` with a network of 5,107 weights in its driver, under `jit`."""
    dw = load("allen-cahn-noise").dw

    def y0(net: eqx.nn.MLP) -> jax.Array:
        problem = bd.Problem(
            horizon=1.0,
            diffusion=lambda t, x, p: 0.5,
            driver=lambda t, x, y, z, p: y - y**3 + p(jnp.stack([x, y])),
            noise=lambda t, x, y, z, p: 0.5 * jnp.sin(y) + 0.3 * z,
            terminal=lambda x, p: jnp.sin(jnp.pi * x),
            domain=bd.Box(0.0, 1.0),
            params=net,
        )
        return bd.solve(problem, 0.4, key=KEY, dw=dw, steps=320).y0

    net = eqx.nn.MLP(2, "scalar", 69, 2, jnp.tanh, key=jax.random.key(1))
    return functools.partial(eqx.filter_jit(eqx.filter_value_and_grad(y0) if gradient else y0), net)
