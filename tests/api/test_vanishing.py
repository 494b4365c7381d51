"""Faces on which the diffusion vanishes: X gets to some, and not to others."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxbdsde as bd
from tests.common import KEY, tiers
from tests.oracles import vanishing

slow = pytest.mark.slow
QUICK = ["survival", "a price never gets to zero"]


def check(known):
    solution = bd.solve(known.problem, known.x0, key=KEY)
    assert abs(solution.y0 - known.y0) <= solution.error + 1e-6 * known.y0 < 5e-3 * known.y0
    assert not solution.status.warnings
    return solution


@pytest.mark.parametrize("name", tiers(vanishing.PROBLEMS, quick=QUICK, slow=["extinction"]))
def test_values(name):
    check(vanishing.PROBLEMS[name]())


@slow
@pytest.mark.parametrize(
    ("name", "chance"),
    tiers(
        [
            ("a square root", 1),
            ("fixation", 1),
            ("extinction", np.exp(-1)),
            ("a price never gets to zero", 1 / 3),
        ],
        slow=["fixation"],
    ),
)
def test_exits_in_float64(name, chance, float64):
    assert check(vanishing.PROBLEMS[name]()).exit_probability == pytest.approx(chance, abs=1e-4)


@slow
@pytest.mark.filterwarnings("ignore:`error` is above 1%")
@pytest.mark.parametrize(
    "make",
    tiers([vanishing.time_in_a_disc, vanishing.first_loss, lambda: vanishing.bessel_square(0.95)], slow=[0]),
)
def test_the_error_holds_where_the_mesh_converges_slowly(make):
    known = make()
    solution = jax.jit(lambda x0: bd.solve(known.problem, x0, key=KEY))(known.x0)
    assert abs(solution.y0 - known.y0) < solution.error < 20 * abs(solution.y0 - known.y0)


@pytest.mark.sweep
def test_derivatives_and_the_field_of_fixation():
    def problem(selection):
        return bd.Problem(
            horizon=jnp.inf,
            drift=lambda t, x, p: p * x * (1 - x),
            diffusion=lambda t, x, p: jnp.sqrt(x * (1 - x)),
            boundary=lambda t, x, p: jnp.where(x > 0.5, 1.0, 0),
            domain=bd.Box(0.0, 1.0),
            params=selection,
        )

    def kimura(selection, x):
        return jnp.expm1(-2 * selection * x) / jnp.expm1(-2 * selection)

    found = jax.grad(lambda selection, x: bd.solve(problem(selection), x, key=KEY).y0, (0, 1))(2.0, 0.2)
    np.testing.assert_allclose(found, jax.grad(kimura, (0, 1))(2.0, 0.2), rtol=1e-3)
    x, field = jnp.array([1e-3, 0.1, 0.5, 0.999]), bd.solve_field(problem(2.0), key=KEY)
    np.testing.assert_allclose(jax.vmap(field.u, (None, 0))(0.0, x), kimura(2.0, x), atol=1e-4)


@pytest.mark.sweep
def test_a_wall_moves_with_the_zero_of_the_diffusion(float64):
    def y0(shift):
        problem = bd.Problem(
            horizon=jnp.inf,
            drift=lambda t, x, p: 0.25,
            diffusion=lambda t, x, p: jnp.sqrt(x - shift),
            boundary=lambda t, x, p: jnp.where(x > 1, 1.0, 0),
            domain=bd.Box(shift, 3.0),
        )
        return bd.solve(problem, 1.0, key=KEY).y0

    assert jax.grad(y0)(0.0) == pytest.approx(-(3**-1.5), rel=1e-3)  # Of sqrt((1 - s) / (3 - s)).


@slow
@pytest.mark.parametrize(("nu", "pace"), tiers([(0, -0.2), (0, 0.2), (0.25, -0.1)], slow=[2]))
def test_an_exit_that_travels_with_the_zero_of_the_diffusion_is_met_and_warned_of(nu, pace):
    known = vanishing.carried(nu, pace)
    with pytest.warns(bd.SolveWarning, match="degenerate"):
        solution = bd.solve(known.problem, known.x0, key=KEY)
    assert solution.y0 == pytest.approx(known.y0, abs=1e-3)


@pytest.mark.sweep
def test_a_strong_drift_at_a_wall_that_moves_is_no_pole():
    problem = bd.Problem(
        horizon=1.0,
        drift=lambda t, x, p: 6 * (x - x**3),
        diffusion=lambda t, x, p: 0.5,
        terminal=lambda x, p: 1.0,
        boundary=lambda t, x, p: 1.0,
        domain=bd.Box(-1.0, lambda t, p: 1 + t),
    )
    solution = bd.solve(problem, 0.5, key=KEY)
    assert solution.y0 == pytest.approx(1, abs=1e-4)
    assert not solution.status.warnings


@slow
def test_paths_warn_of_an_exit_that_a_drift_holds_them_from():
    known = vanishing.survival(0.5, d=5)
    with pytest.warns(bd.SolveWarning) as caught:
        bd.solve(known.problem, known.x0, key=KEY)
    assert any("holds them off" in str(w.message) for w in caught)
