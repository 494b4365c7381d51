"""Coefficients that jump. The error depends on where in its cell the jump falls, so many places are tried."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxbdsde as bd
from tests.common import KEY, tiers
from tests.oracles.interfaces import mean_cosine, time_above
from tests.oracles.random_problems import random_problem

slow = pytest.mark.slow
pytestmark = pytest.mark.filterwarnings("ignore:`error` is above 1%")
X0, STEPS = 0.1, 50
BROWNIAN = {"horizon": 1.0, "diffusion": lambda t, x, p: 1.0, "terminal": lambda x, p: 0.0}


def above(x, level):
    return jnp.where(jnp.ravel(x)[0] > level, 1.0, 0)


def source(t, x, y, z, p):
    return above(x, p)


def cosine(x, p):
    return jnp.cos(x - p)


# Each has what it changes in a Brownian motion with no data, and its answer from x0 less the jump's place.
CASES = {
    "source": ({"driver": source}, time_above),
    "drift": (
        {"drift": lambda t, x, p: 0.8 - 1.5 * above(x, p), "terminal": cosine},
        lambda x: mean_cosine(x, b=(0.8, -0.7)),
    ),
    "diffusion": (
        {"diffusion": lambda t, x, p: 0.6 + 0.7 * above(x, p), "terminal": cosine},
        lambda x: mean_cosine(x, sigma=(0.6, 1.3)),
    ),
    "discount": (
        {"driver": lambda t, x, y, z, p: -2 * y * above(x, p), "terminal": cosine},
        lambda x: mean_cosine(x, c=(0.0, 2.0)),
    ),
    "noise": ({"noise": source}, time_above),  # With W = t.
    "in y": (
        {
            "driver": lambda t, x, y, z, p: jnp.stack([0.0, above(y, p)]),
            "terminal": lambda x, p: jnp.stack([x, 0.0]),
        },
        time_above,
    ),
    "plane": ({"driver": source}, time_above),
    "far wall that moves": ({"driver": source, "domain": bd.Box(lambda t, p: t - 6, 6.0)}, time_above),
    "no horizon": (
        {
            "driver": source,
            "horizon": np.inf,
            "domain": bd.Box(-1.0, 1.0),
            "terminal": None,
            "boundary": lambda t, x, p: 0.0,
        },
        lambda x: (1 + X0) / 2 * (1 - X0 + x) ** 2 - max(x, 0) ** 2,
    ),
}


def shares_of_the_error(name, count):
    """The true errors over `error`."""
    changes, answer = CASES[name]
    x0 = np.full(2, X0) if name == "plane" else X0
    dw = np.full(STEPS, 1 / STEPS) if name == "noise" else None

    @jax.jit
    def solve(level):
        solution = bd.solve(bd.Problem(**BROWNIAN | changes, params=level), x0, key=KEY, steps=STEPS, dw=dw)
        return jnp.ravel(solution.y0)[-1], jnp.ravel(solution.error)[-1]

    levels = np.linspace(-0.7, 0.7, count)
    y0, error = np.array([solve(level) for level in levels]).T
    return np.abs(y0 - [answer(X0 - level) for level in levels]) / error


@pytest.mark.parametrize("name", tiers(CASES, quick=["source"], slow=["diffusion"]))
def test_the_error_holds_wherever_the_jump_falls(name):
    shares = shares_of_the_error(name, 24 if name == "far wall that moves" else 150)
    assert shares.max() < 3 and np.mean(shares <= 1) >= 0.9 and np.median(shares) > 1 / 8


@pytest.mark.sweep
def test_in_float64(float64):
    assert 0.3 < shares_of_the_error("source", 150).max() < 1


@pytest.mark.sweep
def test_refinement_does_not_stop_where_three_meshes_agree_by_chance():
    known = random_problem(5088)
    solution = bd.solve(known.problem, known.x0, key=KEY, steps=known.steps)
    assert abs(solution.y0 - known.y0) <= solution.error and not solution.status.warnings


@pytest.mark.sweep
def test_refinement_does_not_end_on_a_mesh_that_rounding_spoils():
    errors = []
    for level in np.linspace(-0.7, 0.7, 21):
        solution = bd.solve(bd.Problem(**BROWNIAN, driver=source, params=level), X0, key=KEY, steps=STEPS)
        assert abs(solution.y0 - time_above(X0 - level)) <= solution.error
        errors.append(solution.error / solution.y0)
    assert np.median(errors) < 2e-3


@pytest.mark.sweep
def test_a_jump_that_stays_leaves_the_gradient_right():
    def y0(size):
        problem = bd.Problem(**BROWNIAN, driver=lambda t, x, y, z, p: p * above(x, 0.0), params=size)
        return bd.solve(problem, X0, key=KEY).y0

    assert jax.grad(y0)(2.0) == pytest.approx(time_above(X0), rel=5e-3)


def test_the_closed_form_with_no_jump():
    exact = np.cos(0.3 + 0.5) * np.exp(-(0.8**2) / 2 - 0.2)
    assert mean_cosine(0.3, (0.5, 0.5), (0.8, 0.8), (0.2, 0.2)) == pytest.approx(exact, rel=1e-8)
