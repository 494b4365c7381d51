"""The parts that the methods share, each against a closed form."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import expm
from scipy.stats import norm

import jaxbdsde as bd
from jaxbdsde.model.equation import equation_of
from jaxbdsde.scheme.bridge import killed_step
from jaxbdsde.scheme.euler import weak_taylor_step
from jaxbdsde.scheme.exponential import GAMMA, Matrices
from jaxbdsde.scheme.hedges import exit_hedges
from jaxbdsde.scheme.milstein import expansion_in_y, jacobian_expansion
from tests.common import heat

pytestmark = pytest.mark.usefixtures("inside_a_call")


def equation(**changes):
    return equation_of(heat(**changes), (), (), np.dtype(np.float64))


def test_the_weak_taylor_step_gets_two_moments_to_third_order(float64):
    gbm = equation(drift=lambda t, x, p: 0.3 * x, diffusion=lambda t, x, p: 0.5 * x)
    xi, weights = np.polynomial.hermite_e.hermegauss(8)

    def errors(h):
        ends = jax.vmap(functools.partial(weak_taylor_step, gbm, 0.0, h, np.ones(1)))(xi[:, None])[:, 0]
        return np.array([weights @ ends, weights @ ends**2]) / weights.sum() - np.exp([0.3 * h, 0.85 * h])

    np.testing.assert_allclose(errors(0.02) / errors(0.01), 8, rtol=0.05)


def test_the_bridge_gives_the_exact_chance_of_no_exit_from_a_half_line(float64):
    xi = norm.ppf((np.arange(4096) + 0.5) / 4096)[:, None]
    step = functools.partial(killed_step, equation(domain=bd.Box(0.0, np.inf)), 0.0, 1.0, np.array([0.3]))
    assert jax.vmap(step)(xi).survival.mean() == pytest.approx(2 * norm.cdf(0.3 / 0.5) - 1, abs=1e-4)


@pytest.mark.parametrize(("x", "t"), [(0.02, 0.5), (0.1, 0.85), (0.3, 0.85), (0.1, 0.95)])
def test_the_hedges_have_mean_zero_and_are_the_step_of_the_chance_of_no_exit(float64, x, t):
    half_line, h = equation(domain=bd.Box(0.0, np.inf)), 0.1
    xi, spread = norm.ppf((np.arange(2**15) + 0.5) / 2**15)[:, None], 0.5 * np.sqrt(1 - t + h / 2)
    chance, z = 2 * norm.cdf(x / spread) - 1, np.array([[norm.pdf(x / spread) / spread]])
    flat, curved = jax.vmap(lambda xi: exit_hedges(half_line, t, h, np.array([x]), xi, z))(xi)
    assert abs(flat.mean()) < 1e-4 and abs(curved.mean()) < 1e-4

    end = jax.vmap(functools.partial(killed_step, half_line, t, h, np.array([x])))(xi)
    later = end.survival * (2 * norm.cdf(end.x[:, 0] / (0.5 * np.sqrt(max(1 - t - h / 2, 1e-12)))) - 1)
    left = later - (z[0, 0] * h**0.5 * xi + flat)[:, 0]
    assert np.std(left - chance * curved) < 0.03 * np.std(left)


def test_the_rational_exponential_is_of_third_order_and_damps_stiff_modes(float64):
    a = np.array([[-1.0, 2.0, 0.0], [-0.5, -2.0, 0.0], [0.0, 0.0, -1e9]])

    def error(doublings):
        substep = 1 / 2**doublings
        step = Matrices.of(a, np.linalg.inv(np.eye(3) - GAMMA * substep * a), substep, doublings)
        return np.abs(np.eye(3) + step.change(np.eye(3)) - expm(a))

    assert error(3).max() / error(4).max() == pytest.approx(8, rel=0.2)
    assert error(0)[2, 2] < 1e-7


def test_both_forms_of_milsteins_increment_follow_a_geometric_brownian_motion(float64):
    linear = equation(driver=lambda t, x, y, z, p: -y, noise=lambda t, x, y, z, p: 0.8 * y)
    h, dw = 1e-4, np.array([0.015])
    point = linear, 0.0, jnp.asarray(h), dw, np.zeros(1), np.ones(1), np.zeros((1, 1))
    exact = np.exp(-1.32 * h + 0.8 * dw[0])
    # Euler's step is 4e-5 off.
    rates = (
        -np.ones(2),
        np.full((2, 1), 0.8),
        -np.eye(2),
        0.8 * np.eye(2)[..., None],
    )  # Two such, as a system.
    _, increment, growth = expansion_in_y(jnp.asarray(h), jnp.asarray(h), dw, *rates)
    np.testing.assert_allclose(1 + increment, exact, atol=1e-6)
    np.testing.assert_allclose(growth, (exact - 1) * np.eye(2), atol=1e-6)
    assert 1 + jacobian_expansion(*point).increment[0] == pytest.approx(exact, abs=1e-12)
