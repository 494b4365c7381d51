import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxbdsde as bd
from experiments import problems
from jaxbdsde.cli import load
from tests.common import KEY, as_users_run_it, assert_within, heat, noise
from tests.oracles import closed_forms, paper_scheme

DW = noise(20, 0.25)
NO_TOUCH = {"spot": 100.0, "lower": 85.0, "upper": 120.0, "rate": 0.03, "sigma": 0.2, "horizon": 0.5}


def paper(x0=100.0, key=KEY, dw=DW, domain=None, throw=True, **params):
    problem = problems.paper(params, domain or bd.Box(60.0, 200.0))
    return bd.solve(problem, x0, key=key, dw=dw, runs=16, method=problems.paper_method(), throw=throw)


@pytest.mark.parametrize("name", ["g1", "g2", "g3"])
def test_the_exact_solution_of_the_scheme(name):
    g_z, g_y, g_log = paper_scheme.NOISES[name]
    solution, exact = paper(g_z=g_z, g_y=g_y, g_log=g_log), paper_scheme.solve(name, DW)
    assert_within(solution.mean_y, exact.mean_y, solution.std_y / 4, bias=5e-4, precision=3e-3)
    assert solution.y0 == pytest.approx(float(solution.mean_y[0]), rel=1e-5)
    # A mean over cells of edge 1 keeps all but 1/12 of the variance of X, which is 5 n at step n.
    flattening = np.prod(1 - 1 / (12 * 5 * np.arange(1, 20)))
    assert_within(
        solution.z0, flattening * exact.z0, abs(exact.y0) * (80 / (16 * 32768)) ** 0.5, precision=1.5e-2
    )
    assert solution.std == pytest.approx(np.std(np.asarray(solution.y0_runs), ddof=1), rel=1e-3)
    assert solution.y0.dtype == np.float32


def test_new_values_do_not_recompile(compilations):
    first, key = paper(), jax.random.key(7)
    compilations.clear()
    assert float(paper(101.0, key, -DW, bd.Box(61.0, 190.0), K=110.0).y0) != float(first.y0)
    assert not compilations


@pytest.mark.parametrize("x0", [60.0, -5.0])
def test_a_start_on_or_outside_the_boundary(x0):
    solution = paper(x0)
    assert (solution.y0, solution.z0, solution.stderr) == (115 - x0, 0, 0)
    assert (solution.exit_probability, solution.mean_exit_time) == (1, 0)
    np.testing.assert_array_equal(solution.mean_y, 115 - x0)


def test_all_paths_leave_at_once():
    with pytest.warns(bd.SolveWarning, match="too large for the domain"):
        solution = paper(domain=bd.Box(99.9, 100.1), dw=0 * DW, r=0.0, R=0.0, mu=0.0)
    assert solution.exit_probability == 1
    assert_within(solution.y0, 15, solution.stderr, bias=1e-4, precision=2e-5)


def test_a_non_finite_value_is_a_failure_with_its_step():
    dw = DW.copy()
    dw[12] = 1e38
    with pytest.raises(bd.SolveError, match="step 12"):
        paper(dw=dw)
    failed = paper(dw=dw, throw=False)
    assert not failed.status.ok and np.isnan([failed.y0, failed.z0, failed.exit_probability]).all()
    assert "step 12" in repr(failed)


def test_strong_noise_in_z_is_named():
    with pytest.warns(bd.SolveWarning, match="too strong in z"):
        paper(g_z=1.1)


@pytest.mark.slow
def test_the_shift_removes_most_of_the_error_of_discrete_exits(float64):
    problem, exact = problems.double_no_touch({"sigma": 0.2}), closed_forms.double_no_touch(**NO_TOUCH)
    shifted, plain = (
        bd.solve(problem, 100.0, key=KEY, steps=50, runs=8, method=bd.MatoussiSabbagh(shift=shift))
        for shift in (True, False)
    )
    assert shifted.y0.dtype == np.float64
    assert shifted.y0 == pytest.approx(exact, rel=0.01)
    assert plain.y0 > 1.08 * exact
    assert_within(
        1 - shifted.exit_probability, exact * np.exp(0.015), shifted.stderr, bias=5e-3, precision=1.5e-3
    )


def test_a_system_with_a_full_diffusion_and_two_noises():
    # Y = A X for a linear terminal value, and each step multiplies A by a known matrix.
    sigma, dw = np.array([[0.3, 0.1, 0.0], [-0.2, 0.2, 0.4]]), noise(8, shape=(2,))
    problem = bd.Problem(
        horizon=1.0,
        diffusion=lambda t, x, p: sigma,
        terminal=lambda x, p: jnp.array([x[0] + 2 * x[1], -x[1]]),
        noise=lambda t, x, y, z, p: 0.2 * jnp.array([[-y[1], y[0]], [y[0], y[1]]]),
    )
    a = np.array([[1.0, 2], [0, -1]])
    for first, second in 0.2 * dw:
        a = np.array([[1 + second, -first], [first, 1 + second]]) @ a
    solution = bd.solve(
        problem, [1.0, 0.5], key=KEY, dw=dw, paths=8192, method=bd.MatoussiSabbagh(bd.Polynomials(1))
    )
    assert_within(solution.y0, a @ [1, 0.5], solution.stderr, precision=3e-3)
    np.testing.assert_allclose(solution.z0, a @ sigma, atol=5 * 2.5 * (8 / (16 * 8192)) ** 0.5)


@pytest.mark.slow
def test_derivatives_of_the_scheme():
    def ours(v):
        return paper(v[0], K=v[1], sigma=v[2], g_log=0.0).y0

    def exact(v):
        return paper_scheme.solve("g2", DW, x0=v[0], K=v[1], sigma=v[2]).y0

    at = np.array([100.0, 115.0, 0.2])
    bumps = [(exact(at + e) - exact(at - e)) / 2e-4 for e in 1e-4 * np.eye(3)]
    np.testing.assert_allclose(jax.grad(ours)(jnp.asarray(at)), bumps, rtol=0.07)


def test_a_moving_boundary_is_refused():
    def value(upper):
        return bd.solve(heat(domain=bd.Box(0.0, upper)), 0.4, key=KEY, method=bd.MatoussiSabbagh()).y0

    with pytest.raises(bd.DerivativeError, match="use `BridgeMilstein`"):
        jax.grad(value)(1.0)


def all_the_runs_in_one_batch():
    for overrides in ("solver.paths=512", "solver.runs=8"), ("solver.paths=2048", "solver.batch=50"):
        case = load("paper-g1-stopped", overrides)
        solution = bd.solve(case.problem, case.x0, key=KEY, dw=case.dw, **case.options)
        assert solution.y0 == pytest.approx(case.reference.y0, rel=0.05)


@pytest.mark.slow
def test_runs_with_no_loop_over_batches_compile():
    as_users_run_it(all_the_runs_in_one_batch, seconds=100)
