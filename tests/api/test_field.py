import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxbdsde as bd
from tests.common import KEY, noise

FINE = noise(640, seed=2)
TS = np.linspace(0, 1, 641)


def problem(sigma=0.4):
    return bd.Problem.forward(
        horizon=1.0,
        drift=lambda t, x, p: t,
        diffusion=lambda t, x, p: p,
        driver=lambda t, x, y, z, p: -2 * t * y,
        noise=lambda t, x, y, z, p: 0.5 * t * y,
        initial=lambda x, p: jnp.sin(x),
        params=sigma,
    )


def exact(n, x):
    t, g = TS[n], 0.25 * (TS[:n] + TS[1 : n + 1])
    return np.sin(x + t**2 / 2) * np.exp(-0.08 * t - t**2 + g @ FINE[:n] - t**3 / 24)


def solve(sigma=0.4, **options):
    return bd.solve_field(problem(sigma), key=KEY, region=bd.Box(-1.0, 2.0), dw=FINE, steps=160, **options)


field = functools.cache(solve)


@pytest.mark.parametrize("n", [0, 3, 200, 401, 640])
def test_a_forward_problem_on_and_between_the_times_of_the_grid(n):
    xs = np.linspace(-1, 2, 13)
    values = jax.vmap(field().u, (None, 0))(TS[n], xs)
    np.testing.assert_allclose(values, exact(n, xs), atol=3e-3 * np.abs(exact(n, xs)).max())
    errors = jax.vmap(field().error, (None, 0))(TS[n], xs)
    assert np.all(np.abs(values - exact(n, xs)) <= errors + 1e-6) and np.max(errors) < 5e-3


@pytest.mark.slow
def test_the_error_is_true_next_to_data_that_jump_and_small_soon_after():
    problem = bd.Problem.forward(
        horizon=1.0,
        diffusion=lambda t, x, p: 1.0,
        noise=lambda t, x, y, z, p: 0.01 * y,
        initial=lambda x, p: 1.0,
        boundary=lambda t, x, p: 0.0,
        domain=bd.Box(0.0, 1.0),
    )
    found, k = bd.solve_field(problem, key=KEY, dw=np.zeros(100)), np.arange(1, 2000, 2) * np.pi
    for t, x in (2e-4, 0.01), (1e-3, 0.01), (0.01, 0.2), (0.1, 0.05):
        known = np.sum(4 / k * np.sin(k * x) * np.exp(-(k**2 + 1e-4) * t / 2))
        assert abs(found.u(t, x) - known) <= found.error(t, x)
    assert found.error(0.1, 0.05) < 3e-4


def test_z_and_the_standard_error():
    slope = (exact(400, 0.3001) - exact(400, 0.2999)) / 2e-4
    assert field().z(TS[400], 0.3) == pytest.approx(0.4 * slope, rel=0.01)
    assert field().stderr(TS[400], 0.3) == 0


def test_numpys_points_under_jit():
    xs = np.linspace(-1, 2, 13, dtype=np.float32)
    values = jax.jit(lambda field: jax.vmap(field.u, (None, 0))(1.0, xs))(field())
    np.testing.assert_allclose(values, exact(640, xs), atol=3e-3 * np.abs(exact(640, xs)).max())


@pytest.mark.parametrize(("t", "x"), [(0.5, 2.1), (1.1, 0.0), (-0.1, 0.0)])
def test_it_never_extrapolates(t, x):
    with pytest.raises(ValueError, match="outside the fitted region"):
        field().u(t, x)
    assert np.isnan(jax.jit(bd.Field.u)(field(), t, x))


@pytest.mark.slow
def test_derivatives():
    assert jax.grad(lambda sigma: solve(sigma, method=bd.BridgeMilstein(check=False)).u(1.0, 0.5))(
        0.4
    ) == pytest.approx(-0.4 * exact(640, 0.5), rel=0.02)
    with pytest.raises(bd.DerivativeError, match="two derivatives in x"):
        jax.eval_shape(jax.grad(jax.hessian(functools.partial(field().u, 0.5))), 0.3)
