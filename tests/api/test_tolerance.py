import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxbdsde as bd
from jaxbdsde.runtime.job import prepare
from tests.common import KEY, heat, noise
from tests.oracles import equations, finite_differences

# Additive noise that does not vanish on the boundary feels what W does within a step.
PROBLEM = heat(noise=lambda t, x, y, z, p: 0.3)
FINE = noise(64 * 64, seed=5)
DW = FINE.reshape(64, -1).sum(1)


def true_value():
    equation = equations.allen_cahn_noise()
    equation = finite_differences.Equation(
        **vars(equation) | {"driver": None, "noise": lambda t, x, y, z: 0.3 + 0 * y}
    )
    return finite_differences.solve(equation, FINE, cells=200).value(0.4)


def test_the_error_holds_and_meets_the_tolerance():
    solution = bd.solve_to_tolerance(PROBLEM, 0.4, key=KEY, dw=DW, rtol=0, atol=0.02)
    assert abs(solution.y0 - true_value()) <= solution.error <= 0.02
    assert not solution.status.warnings


@pytest.mark.parametrize("rtol", [1e-5, 1e-8])
def test_a_noise_path_that_is_too_coarse_is_named(rtol):
    with pytest.warns(bd.SolveWarning, match="noise path is too coarse"):
        solution = bd.solve_to_tolerance(PROBLEM, 0.4, key=KEY, dw=DW, rtol=rtol)
    assert abs(solution.y0 - true_value()) <= solution.error


@pytest.mark.slow
def test_a_tolerance_below_rounding_does_not_spoil_the_result():
    problem = heat(driver=lambda t, x, y, z, p: 3 * y - 3 * y**3)
    reached = bd.solve_to_tolerance(problem, 0.4, key=KEY, rtol=1e-4)
    with pytest.warns(bd.SolveWarning, match="take float64"):
        beyond = bd.solve_to_tolerance(problem, 0.4, key=KEY, rtol=1e-8, max_seconds=1000)
    assert beyond.error <= reached.error
    assert abs(beyond.y0 - reached.y0) <= beyond.error + reached.error


def test_it_refines_a_given_mesh_and_can_take_its_features_again():
    problem = heat(terminal=lambda x, p: jnp.sin(9 * jnp.pi * x), horizon=0.01)
    solution = bd.solve_to_tolerance(
        problem, 0.5, key=KEY, rtol=1e-3, method=bd.BridgeMilstein(bd.Splines(17))
    )
    assert max(abs(solution.y0 - np.exp(-81 * np.pi**2 / 800)), solution.error) <= 1e-3 * solution.y0
    features = prepare(problem, 0.5, key=KEY, method=bd.BridgeMilstein(bd.Features(jnp.sin))).method.basis
    assert prepare(problem, 0.5, key=KEY, method=bd.BridgeMilstein(features)).settings.basis == "Features(1)"


def test_it_refuses_to_be_traced():
    with pytest.raises(TypeError, match="cannot run under jit"):
        jax.jit(lambda x0: bd.solve_to_tolerance(PROBLEM, x0, key=KEY, dw=DW, rtol=0.1))(0.4)


@pytest.mark.slow
def test_steps_that_blow_up_are_refined():
    """Burgers' equation, against Cole and Hopf's integral."""
    nu, x0 = 0.01 / np.pi, 0.3
    sigma, starts = (2 * nu) ** 0.5, x0 + np.linspace(-2, 2, 40001)
    exponent = -np.cos(np.pi * starts) / (2 * np.pi * nu) - (x0 - starts) ** 2 / (4 * nu)
    exact = -np.average(np.sin(np.pi * starts), weights=np.exp(exponent - exponent.max()))
    problem = bd.Problem.forward(
        horizon=1.0,
        diffusion=lambda t, x, p: sigma,
        driver=lambda t, x, y, z, p: -y * z / sigma,
        initial=lambda x, p: -jnp.sin(jnp.pi * x),
        domain=bd.Box(-1.0, 1.0),
    )
    assert not bd.solve(problem, x0, key=KEY, steps=64, throw=False).status.ok
    solution = bd.solve_to_tolerance(problem, x0, key=KEY, rtol=1e-3)
    assert abs(solution.y0 - exact) <= solution.error <= 1e-3 * abs(exact)


@pytest.mark.slow
def test_a_problem_that_fails_at_any_steps_is_given_up():
    problem = heat(driver=lambda t, x, y, z, p: jnp.sqrt(y - 2))
    solution = bd.solve_to_tolerance(problem, 0.4, key=KEY, rtol=1e-3, throw=False)
    assert "non-finite" in solution.status.message and solution.settings.steps <= 1024
