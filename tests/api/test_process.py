"""`Field.paths`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import norm

import jaxbdsde as bd
from tests.common import KEY, heat, noise
from tests.oracles import wider

pytestmark = pytest.mark.filterwarnings("ignore:`error` is above 1%")
slow = pytest.mark.slow
COUNT = 2000
NOISY = heat(driver=lambda t, x, y, z, p: y - y**3, noise=lambda t, x, y, z, p: jnp.sin(y) / 2)


def residual(steps):
    """The root mean square of what the BDSDE leaves over, from 0 to tau."""
    dw = noise(640).reshape(steps, -1).sum(1)
    paths = jax.device_get(bd.solve_field(NOISY, key=KEY, dw=dw).paths(0.4, key=KEY, count=400))
    h, later = np.diff(np.minimum(paths.ts, paths.tau[:, None])), paths.y[:, 1:]
    added = (later - later**3) * h + np.sin(later) / 2 * dw * (h > 0) - paths.z[:, :-1] * 2 * np.diff(paths.x)
    return np.sqrt(np.mean((paths.y[:, 0] - paths.y[:, -1] - added.sum(1)) ** 2))


@pytest.mark.sweep
def test_the_equation_holds_along_them_to_order_one_half():
    coarse, fine = residual(40), residual(640)
    assert fine < min(coarse / 2.5, 0.04)


@slow
def test_they_stop_on_the_boundary_with_the_right_law():
    field = bd.solve_field(heat(), key=KEY)
    paths = jax.device_get(field.paths(0.4, key=KEY, count=COUNT))
    assert paths.x.shape == paths.y.shape == paths.z.shape == (COUNT, 101) and paths.tau.shape == (COUNT,)
    k = np.pi * np.arange(1, 40, 2)
    for t in 0.205, 1.0:
        stays = np.sum(4 / k * np.sin(0.4 * k) * np.exp(-(k**2) * t / 8))
        assert abs(np.mean(paths.tau >= t) - stays) < 4 * (stays * (1 - stays) / COUNT) ** 0.5
    after = (paths.ts >= paths.tau[:, None]) & (paths.tau[:, None] < 1)
    assert np.all(np.isin(paths.x[after], [0, 1])) and not paths.z[after].any()
    decay = np.exp(-(np.pi**2) / 8 * (1 - paths.ts))
    np.testing.assert_allclose(paths.y, np.sin(np.pi * paths.x) * decay, atol=1e-4)
    np.testing.assert_allclose(paths.z, ~after * np.pi / 2 * np.cos(np.pi * paths.x) * decay, atol=2e-3)
    with pytest.raises(ValueError, match="outside the fitted region"):
        field.paths(2.0, key=KEY, count=1)
    with pytest.raises(bd.DerivativeError, match="draws exits"):
        jax.grad(lambda x0: field.paths(x0, key=KEY, count=2).y.sum())(0.4)


@slow
def test_a_watch_between_two_times_of_the_grid_on_the_users_clock():
    data = {"diffusion": lambda t, x, p: 1.0, "initial": lambda x, p: 1.0, "boundary": lambda t, x, p: t}
    problem = bd.Problem.forward(horizon=1.0, domain=bd.Box(-np.inf, 0.3), monitoring_times=[0.2345], **data)
    field = bd.solve_field(problem, key=KEY, region=bd.Box(-2.0, 6.0), steps=50)
    with pytest.warns(bd.SolveWarning, match="leave the field's region"):
        paths = jax.device_get(field.paths(0.0, key=KEY, count=COUNT))
    exits, chance = paths.tau > 0, norm.sf(0.3 / 0.7655**0.5)
    assert paths.ts[0] == 1 and abs(exits.mean() - chance) < 4 * (chance * (1 - chance) / COUNT) ** 0.5
    np.testing.assert_allclose([paths.tau[exits], paths.y[exits, -1]], 0.2345, rtol=1e-4)
    assert np.all(paths.x[exits, -1] >= 0.3)
    assert np.isnan(paths.y[paths.x < -2.001]).all() and np.isfinite(paths.y[paths.x >= -2]).all()


@pytest.mark.sweep
def test_with_no_horizon_in_a_disc():
    known = wider.time_in_a_ball(2)
    field = bd.solve_field(known.problem, key=KEY, region=bd.Ball(np.zeros(2), 1.0))
    paths = jax.device_get(field.paths(np.array([0.6, 0.0]), key=KEY, count=COUNT))
    left = np.isfinite(paths.tau)
    assert left.mean() > 0.995 and abs(paths.tau[left].mean() - 0.32) < 4 * paths.tau[left].std() / COUNT**0.5
    np.testing.assert_allclose(np.hypot(*paths.x[left, -1].T), 1, atol=1e-5)
