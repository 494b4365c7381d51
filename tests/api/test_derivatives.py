"""Every derivative converges to the true one, or is refused."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxbdsde as bd
from experiments import problems
from tests.common import KEY, heat, noise
from tests.oracles import closed_forms, equations, finite_differences


def bumps(fn, at):
    return {k: (fn(at | {k: v * 1.001}) - fn(at | {k: v * 0.999})) / (0.002 * v) for k, v in at.items()}


def assert_close(ours, exact):
    for name, value in exact.items():
        assert ours[name] == pytest.approx(value, rel=1e-3), name


def test_a_barrier_option_in_everything():
    at = {
        "spot": 100.0,
        "strike": 90.0,
        "barrier": 95.0,
        "rate": 0.08,
        "sigma": 0.25,
        "horizon": 0.5,
        "rebate": 3.0,
    }

    def price(v):
        params = {
            "r": v["rate"],
            "q": 0.04,
            "sigma": v["sigma"],
            "K": v["strike"],
            "rebate": v["rebate"],
            "sign": 1.0,
        }
        return bd.solve(problems.knock_out(params, v["horizon"], v["barrier"], np.inf), v["spot"], key=KEY).y0

    gradient = jax.jit(jax.grad(price))
    assert_close(gradient(at), bumps(lambda v: closed_forms.knock_out(dividend=0.04, **v), at))
    assert gradient(at | {"spot": 90.0}) == dict.fromkeys(at, 0) | {"rebate": 1}
    assert np.isnan(gradient(at | {"horizon": -1.0})["sigma"])


@pytest.mark.slow
def test_an_spde_in_forward_mode():
    at, dw = problems.ALLEN_CAHN, noise(160, seed=3)
    ours = jax.jacfwd(lambda p: bd.solve(problems.allen_cahn(p), 0.4, key=KEY, dw=dw).y0)(at)
    solve = finite_differences.solve
    exact = bumps(lambda p: solve(equations.allen_cahn_noise(**p), dw, cells=100, refine=8).value(0.4), at)
    size = max(map(abs, exact.values()))
    assert ours == pytest.approx(exact, rel=0.02, abs=5e-3 * size)


@pytest.mark.sweep
def test_a_ball_from_its_centre_with_values_that_functions_close_over():
    dw = noise(20)

    def value(v):
        problem = bd.Problem(
            horizon=1.0,
            diffusion=lambda t, x, p: v["sigma"],
            terminal=lambda x, p: v["radius"] ** 2 - x @ x,
            driver=lambda t, x, y, z, p: 4 * v["sigma"] ** 2,
            noise=lambda t, x, y, z, p: 0.2 * (v["radius"] ** 2 - x @ x - y),
            boundary=lambda t, x, p: 0.0,
            domain=bd.Ball(0.0, v["radius"]),
        )
        return bd.solve(
            problem, v["x0"], key=KEY, dw=v["dw"], runs=2, method=bd.BridgeMilstein(bd.Polynomials(2))
        ).y0

    # u = radius^2 - |x|^2 at all times, for any sigma and any noise path.
    gradient = jax.jit(jax.grad(value))(
        {"sigma": 0.3, "radius": 0.8, "x0": jnp.zeros(4), "dw": jnp.asarray(dw)}
    )
    assert gradient.pop("radius") == pytest.approx(1.6, rel=0.02)
    for name, leaf in gradient.items():
        assert np.abs(leaf).max() < 0.03, (name, gradient)


def value(x0=0.4, **changes):
    return bd.solve(heat(**changes), x0, key=KEY, steps=40, runs=1, paths=256, method=bd.MatoussiSabbagh())


@pytest.mark.parametrize(
    ("derivative", "message"),
    [
        (jax.grad(jax.grad(lambda x0: value(x0).y0)), "second derivatives"),
        (jax.hessian(lambda x0: value(x0).y0), "second derivatives"),
        (jax.grad(lambda x0: value(x0).exit_probability), "`exit_probability` has no derivative"),
        (jax.jacfwd(lambda x0: value(x0).mean_y), "`mean_y` has no derivative"),
    ],
)
def test_refusals(derivative, message):
    with pytest.raises(bd.DerivativeError, match=message):
        jax.eval_shape(derivative, 0.4)


@pytest.mark.parametrize(
    "digital",
    [
        lambda a: 1.0 - jnp.signbit(a).astype(a.dtype),
        lambda a: (a / 9 + 1).astype(int),
        lambda a: jnp.fmod(a + 50, 50),
        lambda a: a / jnp.abs(a),
        lambda a: jnp.arctan2(a, -1.0),
        lambda a: jnp.argsort(jnp.stack([a, 0.0]))[0],
    ],
)
def test_a_moving_jump_is_refused_however_it_is_written(digital):
    with pytest.raises(bd.DerivativeError, match="`terminal` jumps"):
        jax.grad(lambda k: value(terminal=lambda x, p: digital(x - k)).y0)(0.5)


def test_a_moving_jump_is_refused_but_not_a_moving_kink():
    with pytest.raises(bd.DerivativeError, match="`terminal` jumps"):
        jax.grad(lambda k: value(terminal=lambda x, p: x > k).y0)(0.5)
    kink = jax.grad(lambda k: value(domain=None, terminal=lambda x, p: jnp.where(x > k, x - k, 0)).y0)(0.4)
    assert kink == pytest.approx(-0.5, abs=5 * 0.5 / 16)
