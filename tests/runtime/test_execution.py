"""The answer does not depend on the layout, and the solvers lower for accelerators."""

import functools
import re
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxbdsde as bd
from jaxbdsde.runtime.job import prepare
from tests.common import KEY, as_users_run_it, assert_within, heat, largest_lapack_call, noise, tiers
from tests.oracles.closed_forms import noise_factor

DW = noise(22)
METHODS = {
    "cells": bd.MatoussiSabbagh(bd.Hypercubes(cells=20)),
    "mesh": bd.BridgeMilstein(bd.Splines(9), check=False),
    "paths": bd.BridgeMilstein(bd.Polynomials(4)),
}


def solve(name, sigma=0.3, dw=DW, **layout):
    problem = heat(diffusion=lambda t, x, p: p, noise=lambda t, x, y, z, p: 0.2 * y, params=sigma)
    return bd.solve(problem, 0.4, key=KEY, dw=dw, paths=1001, method=METHODS[name], **{"runs": 3} | layout)


plain = functools.cache(solve)


@pytest.mark.parametrize(
    ("name", "devices", "layout"),
    [
        ("cells", 2, {"batch": 1}),  # Three runs on two devices.
        ("cells", 4, {}),  # Two by two: runs and paths.
        pytest.param("paths", 4, {}, marks=pytest.mark.slow),
    ],
)
def test_any_layout_gives_the_same_answer(name, devices, layout):
    ours, theirs = solve(name, devices=jax.devices()[-devices:], **layout), plain(name)
    for field in "y0_runs", "z0", "mean_y", "exit_probability":
        np.testing.assert_allclose(getattr(ours, field), getattr(theirs, field), rtol=1e-4, atol=1e-5)


def test_paths_that_do_not_fit_are_drawn_again(monkeypatch):
    stored = plain("cells")
    monkeypatch.setattr("jaxbdsde.runtime.planning._CPU_TARGET", 1)
    assert prepare(heat(), 0.4, key=KEY, steps=22, method=METHODS["cells"]).plan.stride == 5
    np.testing.assert_allclose(solve("cells").mean_y, stored.mean_y, rtol=1e-4)


@pytest.mark.slow
def test_those_of_a_field_too_and_on_any_devices(monkeypatch):
    def u(**layout):
        options = {"key": KEY, "steps": 22, "runs": 2, "paths": 1001, "method": METHODS["paths"]}
        field = bd.solve_field(heat(), **options, **layout)
        return np.array([field.u(0.3, 0.4), field.stderr(0.3, 0.4)])

    stored = u()
    monkeypatch.setattr("jaxbdsde.runtime.planning._CPU_TARGET", 1)
    assert prepare(heat(), bd.Box(0.0, 1.0), key=KEY, steps=22, method=METHODS["paths"]).plan.stride == 5
    np.testing.assert_allclose(u(devices=jax.devices()), stored, atol=1e-4)
    assert_within(stored[0], np.sin(0.4 * np.pi) * np.exp(-0.7 * np.pi**2 / 8), stored[1], precision=2e-2)


def test_progress_comes_between_batches():
    reports = []
    solution = solve("cells", batch=2, progress=lambda *report: reports.append(report))
    assert reports == [(0, 3), (2, 3), (3, 3)]
    np.testing.assert_allclose(solution.y0_runs, plain("cells").y0_runs, rtol=1e-4)


def test_many_noise_paths_at_once():
    many = jax.vmap(lambda dw: solve("cells", dw=dw))(np.stack([-DW, DW]))
    np.testing.assert_allclose(many.mean_y[1], plain("cells").mean_y, rtol=1e-4)


@pytest.mark.slow
def test_the_mesh_spreads_noise_paths_over_devices():
    dws, devices = np.stack([noise(22, seed=seed) for seed in range(8)]), jax.devices()[-4:]
    many = jax.jit(jax.vmap(lambda dw: solve("mesh", dw=dw, devices=devices).y0))(dws)
    assert {shard.data.shape for shard in many.addressable_shards} == {(2,)}
    exact = np.sin(0.4 * np.pi) * np.exp(-((0.3 * np.pi) ** 2) / 2)
    np.testing.assert_allclose(many, exact * noise_factor(dws, strength=0.2, horizon=1.0), rtol=3e-4)
    uneven = jax.vmap(lambda dw: solve("mesh", dw=dw, devices=devices).y0)(dws[:5])
    np.testing.assert_allclose(uneven, many[:5], rtol=1e-5)


@pytest.mark.sweep
def test_the_paths_solver_differentiates_over_devices():
    _, slopes = jax.jvp(lambda s: solve("paths", s, devices=jax.devices()).y0_runs, (0.3,), (1.0,))
    y0 = np.sin(0.4 * np.pi) * np.exp(-((0.3 * np.pi) ** 2) / 2) * noise_factor(DW, strength=0.2, horizon=1.0)
    stderr = np.std(slopes, ddof=1) / 3**0.5
    assert_within(slopes.mean(), -0.3 * np.pi**2 * y0, stderr, precision=1e-2, bias=1e-2)


@pytest.mark.slow
def test_gradients_over_devices():
    one, four = (
        jax.grad(lambda s, n=n: solve("cells", s, devices=jax.devices()[:n]).y0)(0.3) for n in (1, 4)
    )
    assert four == pytest.approx(float(one), rel=1e-3)


def point(method, d, rho):
    problem = heat(
        diffusion=lambda t, x, p: jnp.linalg.cholesky(jnp.eye(d) + p * jnp.outer(x, x)),
        terminal=lambda x, p: x @ x,
        driver=lambda t, x, y, z, p: -y,
        noise=lambda t, x, y, z, p: 0.2 * y,
        domain=bd.Ball(0.0, 1.0),
        params=rho,
    )
    return bd.solve(problem, np.zeros(d), key=KEY, dw=DW, runs=1, method=method).y0


def likelihood(rho):
    return bd.solve_filter(
        horizon=1.0,
        diffusion=lambda t, x, p: p,
        observation=lambda t, x, p: x[0],
        initial=lambda x, p: jnp.exp(-x @ x),
        dy=DW,
        domain=bd.Ball(np.zeros(2), 3.0),
        params=rho,
        basis=bd.Splines(9),
    ).log_likelihood


CALLS = {
    "cells": functools.partial(point, METHODS["cells"], 2),
    "mesh-1": functools.partial(point, None, 1),
    "mesh-2": functools.partial(point, None, 2),
    "paths": functools.partial(point, None, 5),
    "filter": likelihood,
}


@pytest.mark.parametrize("name", tiers(CALLS, slow=["cells", "mesh-2", "filter"]))
@pytest.mark.slow
def test_batches_of_gradients_lower_safely_for_a_cpu_and_a_tpu(name):
    many = jax.jit(jax.vmap(jax.value_and_grad(CALLS[name])))
    on_cpu, on_tpu = (
        many.trace(jnp.ones(100)).lower(lowering_platforms=(p,)).as_text() for p in ("cpu", "tpu")
    )
    assert "@lapack_" in on_cpu and largest_lapack_call(on_cpu) <= 4096  # A larger one can hang.
    assert not re.search(r"custom_call @\w*callback|xf64>|<f64>", on_tpu)
    products = re.findall(r"stablehlo\.dot_general.*", on_tpu)
    assert products and all("precision = [HIGHEST, HIGHEST]" in product for product in products)
    # A TPU is slow to add into cells. A batch of slices that are written in place is no such scatter.
    assert all("unique_indices = true" in line for line in re.findall(r"stablehlo\.scatter\".*", on_tpu))


@pytest.mark.slow
def test_in_a_direct_call_no_device_waits_for_another_devices_runs():
    """Here XLA aborts after two seconds of waiting."""
    flags = [f"--xla_cpu_collective_call_{name}_timeout_seconds=1" for name in ("terminate", "warn_stuck")]
    as_users_run_it(uneven_runs, 100, XLA_FLAGS=" ".join(flags), JAX_NUM_CPU_DEVICES="2")


def uneven_runs():
    """One run takes five seconds longer than the other."""
    assert len(jax.devices()) == 2
    delays = iter([5])

    def terminal(x, p):
        return jax.pure_callback(lambda x: time.sleep(next(delays, 0)) or x, x, x, vmap_method="expand_dims")

    problem = bd.Problem(horizon=1.0, diffusion=lambda t, x, p: 1.0, terminal=terminal)
    method = bd.MatoussiSabbagh(bd.Hypercubes(cells=2))
    found = bd.solve(
        problem, 2.0, key=jax.random.key(0), steps=2, paths=256, runs=2, method=method, devices=jax.devices()
    )
    assert next(delays, None) is None and abs(found.y0 - 2) < 5 / 512**0.5
