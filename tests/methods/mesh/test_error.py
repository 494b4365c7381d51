"""`error` tells the truth, and a solve refines its mesh where that is large."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import norm

import jaxbdsde as bd
from experiments.error import HARD, verdict
from jaxbdsde.cli import load
from tests.common import KEY, heat, noise, tiers
from tests.oracles.random_problems import family_of, random_problem


def brownian(terminal, **changes):
    return heat(**{"domain": None, "diffusion": lambda t, x, p: 1.0, "terminal": terminal} | changes)


@pytest.mark.parametrize("name", ["event-vol", "rare-exit", "disc-drift"])
def test_hard_cases(name):
    case = load(str(HARD[0].with_stem(name)))
    found = verdict(bd.solve(case.problem, case.x0, key=KEY, **case.options), case.reference.y0)
    assert found.true <= min(case.reference.rtol, found.error)


@pytest.mark.filterwarnings("ignore::jaxbdsde.SolveWarning")
@pytest.mark.parametrize("seed", [3001, 3005, 3007, 3009, 3010], ids=family_of)
def test_a_sample_of_random_problems(seed):
    known = random_problem(seed, d=1)
    found = verdict(bd.solve(known.problem, known.x0, key=KEY, dw=known.dw, steps=known.steps), known.y0)
    assert found.true <= found.error <= max(30 * found.true, 1e-4)
    assert found.warned == (found.error > 0.01)


def test_the_error_covers_what_dw_leaves_unknown_under_vmap():
    """One mode with additive noise: y0 is an integral against W, known from a finer path."""
    problem = heat(noise=lambda t, x, y, z, p: jnp.sin(jnp.pi * x))
    fine, rate = noise(40 * 32, shape=(400,)).T, np.pi**2 / 8
    exact = np.exp(-rate) + fine @ np.exp(-rate * (np.arange(1280) + 0.5) / 1280)
    found = jax.jit(jax.vmap(lambda dw: bd.solve(problem, 0.5, key=KEY, dw=dw, steps=40)))(fine)
    gaps = np.abs(found.y0 - exact)
    assert np.mean(gaps <= found.error) > 0.95 - 3 * np.sqrt(0.05 * 0.95 / 400)
    assert np.median(found.error / gaps) < 6


@pytest.mark.slow
def test_data_in_the_far_tail_are_found_outside_jit_and_owned_up_to_inside():
    def digital(level):
        return bd.solve(brownian(lambda x, p: jnp.where(x > p, 1.0, 0.0), params=level), 0.0, key=KEY)

    for level in 5.0, 6.5:
        assert digital(level).y0 == pytest.approx(norm.sf(level), rel=2e-3)
        traced = jax.jit(digital)(level)
        assert abs(traced.y0 - norm.sf(level)) < 3 * traced.error or "above 1%" in traced.status.message
        assert traced.status.warnings


@pytest.mark.sweep
def test_data_that_begin_at_the_edge_of_the_first_mesh():
    for strike in 5.73, 5.86, 5.99:
        solution = bd.solve(brownian(lambda x, p: jnp.maximum(x - p, 0), params=strike), 0.0, key=KEY)
        assert solution.y0 == pytest.approx(norm.pdf(strike) - strike * norm.sf(strike), rel=3e-3)


@pytest.mark.slow
def test_a_gradient_is_taken_on_the_refined_mesh():
    def y0(level):
        problem = brownian(lambda x, p: 0.0, boundary=lambda t, x, p: 1.0, domain=bd.Box(-np.inf, level))
        return bd.solve(problem, 0.0, key=KEY).y0

    assert jax.value_and_grad(y0)(5.5) == pytest.approx((2 * norm.sf(5.5), -2 * norm.pdf(5.5)), rel=5e-3)


def test_an_answer_of_zero_is_no_cause_for_a_warning():
    for terminal in (lambda x, p: p * jnp.sin(x)), (lambda x, p: 0 * p * jnp.sin(x)):
        solution = bd.solve(brownian(terminal, params=1.0), 0.0, key=KEY)
        assert abs(solution.y0) <= solution.error < 1e-4 and not solution.status.warnings


@pytest.mark.sweep
def test_the_steps_are_named_after_finer_substeps_did_not_help():
    problem = brownian(
        lambda x, p: 0.1, drift=lambda t, x, p: 1.0, driver=lambda t, x, y, z, p: 6 * y * (1 - y)
    )
    with pytest.warns(bd.SolveWarning, match="above 1%.*take more steps"):
        bd.solve(problem, 0.0, key=KEY, steps=3)


def test_too_few_steps_are_named_and_check_turns_it_all_off(float64):
    problem = brownian(lambda x, p: 0.1, driver=lambda t, x, y, z, p: 6 * y * (1 - y))
    with pytest.warns(bd.SolveWarning, match="above 1%.*take more steps"):
        solution = bd.solve(problem, 0.0, key=KEY, steps=3)
    assert abs(solution.y0 - 1 / (1 + 9 * np.exp(-6))) <= solution.error
    assert repr(solution).index("error=") < repr(solution).index("stderr=")
    method = bd.BridgeMilstein(check=False)
    assert jax.eval_shape(lambda: bd.solve(problem, 0.0, key=KEY, method=method)).error is None


@pytest.mark.slow
@pytest.mark.parametrize("name", tiers(["corner", "front", "heston-feller", "long-call"], slow=["front"]))
def test_hard_cases_that_take_several_meshes(name):
    test_hard_cases(name)


def test_a_statistic_that_is_not_resolved_warns_when_it_is_read():
    """u is 1 on any mesh, but a strong inward drift gives the chance of an exit thin layers."""
    problem = brownian(lambda x, p: 1 + 0 * x, drift=lambda t, x, p: -8 * x, domain=bd.Box(-0.7, 0.7))
    coarse = bd.solve(problem, 0.0, key=KEY, method=bd.BridgeMilstein(bd.Splines(5)))
    assert coarse.status.warnings == () and np.allclose(coarse.mean_y, 1, atol=1e-4)
    with pytest.warns(bd.SolveWarning, match="`mean_exit_time` may be off"):
        rough = coarse.mean_exit_time
    assert abs(rough / bd.solve(problem, 0.0, key=KEY).mean_exit_time - 1) > 0.01
