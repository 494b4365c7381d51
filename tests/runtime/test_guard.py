import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxbdsde as bd
from tests.common import KEY, heat


def wave(horizon, height=2.0, **changes):
    return heat(
        horizon=horizon, terminal=lambda x, p: p * jnp.prod(jnp.sin(jnp.pi * x)), params=height, **changes
    )


@pytest.mark.parametrize(
    ("d", "method"),
    [(1, None), *(pytest.param(*a, marks=pytest.mark.slow) for a in [(4, None), (1, bd.MatoussiSabbagh())])],
)
def test_a_horizon_of_zero_gives_the_terminal_value(d, method):
    problem, dw = wave(0.0, noise=lambda t, x, y, z, p: y), bd.sample_noise(KEY, horizon=0.0, steps=4)
    solution = bd.solve(problem, np.full(d, 0.25), key=KEY, dw=dw, method=method, paths=512)
    y0 = 2 * 0.5 ** (d / 2)
    assert solution.y0 == pytest.approx(y0, rel=1e-6) and (solution.error or 0) < 1e-6
    np.testing.assert_allclose(solution.z0, np.pi / 2 * y0, rtol=1e-5)
    assert solution.exit_probability == solution.mean_exit_time == 0


@pytest.mark.slow
def test_a_batch_of_horizons_from_zero_and_its_derivatives():
    def y0(horizon, height):
        return bd.solve(wave(horizon, height), 0.5, key=KEY, steps=8).y0

    horizons = jnp.array([0.0, 1.0])
    values, (in_time, in_height) = jax.vmap(jax.value_and_grad(y0, (0, 1)), (0, None))(horizons, 2.0)
    decay = np.exp(-(np.pi**2) / 8 * horizons)
    np.testing.assert_allclose([values / 2, in_height], [decay, decay], rtol=1e-4)
    np.testing.assert_allclose(in_time, [np.nan, -(np.pi**2) / 4 * decay[1]], rtol=1e-3)


@pytest.mark.slow
def test_a_field_with_a_horizon_of_zero():
    field = bd.solve_field(wave(0.0, boundary=lambda t, x, p: 7.0), key=KEY, steps=4)
    found = field.u(0.0, 0.25), field.z(0.0, 0.25), field.error(0.0, 0.25), field.u(0.0, 1.0)
    np.testing.assert_allclose(found, [2**0.5, np.pi / 2**0.5, 0, 7], rtol=1e-5)
