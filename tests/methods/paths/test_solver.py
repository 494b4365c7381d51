import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import expm
from scipy.stats import norm

import jaxbdsde as bd
from experiments.report import ROOT
from jaxbdsde.cli import load
from jaxbdsde.jax_tools.fingerprint import equations
from jaxbdsde.methods.paths.estimate import mean_of, variance_of_gap
from jaxbdsde.regression.adaptive import Adaptive
from tests.common import KEY, assert_within, heat, noise, tiers
from tests.oracles.non_radial import BUILDERS, case
from tests.oracles.random_problems import HIGH_FAMILIES, random_high_problem

HARD = ["steep-control", "full-rank-control", "knock-out-basket"]


@pytest.mark.slow
@pytest.mark.parametrize("name", tiers(["hjb-100", "rates-100", *HARD], slow=["rates-100", "steep-control"]))
def test_shipped_and_hard_cases(name):
    shipped = load(str(ROOT / "experiments" / "hard" / "high" / f"{name}.toml") if name in HARD else name)
    solution = bd.solve(shipped.problem, shipped.x0, key=KEY, dw=shipped.dw, **shipped.options)
    assert solution.y0 == pytest.approx(shipped.reference.y0, rel=shipped.reference.rtol)
    assert not solution.status.warnings


@pytest.mark.sweep
@pytest.mark.parametrize("name", BUILDERS)
def test_problems_with_no_radial_symmetry(name):
    known = case(name)
    solution = bd.solve(known.problem, known.x0, key=KEY, dw=known.dw, steps=known.steps)
    assert solution.y0 == pytest.approx(known.reference, rel=5e-3) and not solution.status.warnings


@pytest.mark.slow
def test_a_poor_basis_is_named():
    # Planes cannot see the gradient of a bowl, on which this driver lives.
    problem = heat(
        domain=None, terminal=lambda x, p: jnp.sum(x**2), driver=lambda t, x, y, z, p: -jnp.sum(z**2)
    )
    method = bd.BridgeMilstein(bd.Features(lambda x: x))
    with pytest.warns(bd.SolveWarning, match="basis is too poor"):
        bd.solve(problem, np.zeros(4), key=KEY, steps=40, runs=2, method=method)


def test_a_degenerate_diffusion_and_too_few_paths_are_named():
    problem = heat(drift=lambda t, x, p: 1.0, diffusion=lambda t, x, p: 0.0, boundary=lambda t, x, p: t)
    with pytest.warns(bd.SolveWarning) as caught:
        solution = bd.solve(
            problem, 0.4, key=KEY, steps=50, paths=8, method=bd.BridgeMilstein(bd.Polynomials(2))
        )
    assert {"degenerate", "too few paths"} == {
        k for k in ("degenerate", "too few paths") for w in caught if k in str(w)
    }
    assert solution.y0 == pytest.approx(0.6, abs=1 / 50)


@pytest.mark.slow
def test_a_network_with_exits_and_noise():
    problem, x0, dw, _, exact = case("ridge-in-slab-8")
    method = bd.BridgeMilstein(bd.Neural(width=32, iterations=30))
    solution = bd.solve(problem, x0, key=KEY, dw=dw, steps=40, runs=4, method=method)
    assert_within(solution.y0, exact, solution.stderr, bias=0.01, precision=2e-3)


@pytest.mark.parametrize("seed", tiers(range(len(HIGH_FAMILIES)), quick=[0], slow=[4]))
def test_a_sample_of_random_problems(seed):
    known = random_high_problem(seed, 5)
    solution = bd.solve(known.problem, known.x0, key=KEY, dw=known.dw, steps=known.steps)
    assert abs(solution.y0 - known.y0) <= 1.5 * solution.error <= 1.5e-2 * abs(known.y0)
    assert np.abs(solution.z0 - known.z0).max() <= 0.02 * np.abs(known.z0).max()


def geometric_asian():
    """With far walls, Sobol points leave an eighth of the sampling error of independent paths."""
    problem = bd.Problem(
        horizon=1.0,
        domain=bd.Box(np.array([25.0, -0.5]), np.array([400.0, 6.0])),
        drift=lambda t, x, p: jnp.array([0.05 * x[0], jnp.log(x[0])]),
        diffusion=lambda t, x, p: jnp.array([0.3 * x[0], 0]),
        terminal=lambda x, p: jnp.maximum(jnp.exp(x[1]) - 100, 0),
    )
    mean, spread = 0.0025, 0.3 / 3**0.5
    price = np.exp(mean + spread**2 / 2) * norm.cdf(mean / spread + spread) - norm.cdf(mean / spread)
    return problem, np.array([100.0, 0.0]), 100 * price


def sinh_of_brownian_motion():
    problem = bd.Problem(
        horizon=1.0,
        drift=lambda t, x, p: x / 2,
        diffusion=lambda t, x, p: jnp.sqrt(1 + x**2),
        terminal=lambda x, p: jnp.cos(jnp.arcsinh(x).sum() / 5**0.5),
    )
    return problem, np.zeros(5), np.exp(-0.5)


@pytest.mark.sweep
@pytest.mark.parametrize("known", [geometric_asian, sinh_of_brownian_motion])
def test_error_covers_a_bias_of_first_order_that_is_a_few_standard_errors(known):
    problem, x0, exact = known()
    method = bd.BridgeMilstein(Adaptive())
    solve = jax.jit(lambda key: bd.solve(problem, x0, key=key, steps=50, method=method))
    y0, error = np.array([(s.y0, s.error) for s in map(solve, jax.random.split(KEY, 20))]).T
    # An interval that holds nine times in ten fails this for one seed in a hundred.
    assert np.sum(np.abs(y0 - exact) <= error) >= 15
    assert np.median(error) <= 4 * np.abs(y0 - exact).mean()


@pytest.mark.parametrize("counts", [[64, 0] * 4, [128, 64, 128]])
def test_the_noise_of_the_gap_is_that_between_the_runs(counts, inside_a_call):
    # Paths have a variance of 1, but the means of the runs differ by far less than that would give.
    counts, rng = np.array(counts, np.float32), np.random.default_rng(0)

    def moments(counts):
        columns = np.stack([1 + 0 * counts, 1e-3 * rng.normal(size=len(counts)), 0 * counts], 1)
        each = columns[:, :, None] * columns[:, None] + np.diag([0, 1, 1])
        return jnp.asarray(counts[:, None, None] * each, jnp.float32)[:, None, None]

    def variance():
        first, second = moments(64 + 0 * counts), moments(counts)
        return variance_of_gap(mean_of(first), mean_of(second.sum(0)[None]), second, 0)

    exact = 1e-6 * (1 / len(counts) + np.sum(counts**2) / counts.sum() ** 2)
    found = np.array([variance() for _ in range(200)])
    assert abs(found.mean() - exact) < 4 * found.std() / 200**0.5


@pytest.mark.slow
@pytest.mark.parametrize("where", tiers(["terminal", "driver", "boundary"], slow=["terminal"]))
def test_data_that_no_path_reaches_give_no_error_of_zero(where):
    def solve(far):
        changes = {
            "terminal": {"terminal": lambda x, p: 1 + jnp.maximum(x.sum() - p, 0)},
            "driver": {"driver": lambda t, x, y, z, p: (x.sum() > p) - y / 10},
            "boundary": {"domain": bd.Box(-np.inf, np.array(far / 2)), "boundary": lambda t, x, p: 2.0},
        }[where]
        problem = heat(**{"domain": None, "terminal": lambda x, p: 1.0, "params": far} | changes)
        return bd.solve(problem, np.zeros(4), key=KEY, steps=20, paths=2048)

    with pytest.warns(bd.SolveWarning, match="every path was paid the same"):
        assert solve(8.0).error == np.inf
    assert solve(2.0).error < 0.01


@pytest.mark.sweep
def test_the_slopes_of_a_call_on_the_largest_of_many_assets():
    known = random_high_problem(15)
    solution = bd.solve(known.problem, known.x0, key=KEY, dw=known.dw, steps=known.steps)
    assert len(known.x0) > 30 and np.abs(solution.z0 - known.z0).max() <= 0.025 * np.abs(known.z0).max()


@pytest.mark.sweep
@pytest.mark.parametrize("seed", [22, 32, 39], ids=["walls", "a pull", "a pulse of sigma"])
def test_z0_where_the_fit_alone_or_the_plain_covariance_is_off(seed):
    known = random_high_problem(seed)
    solution = bd.solve(known.problem, known.x0, key=KEY, dw=known.dw, steps=known.steps)
    assert np.abs(solution.z0 - known.z0).max() <= 0.02 * np.abs(known.z0).max()


@pytest.mark.slow
def test_z0_of_a_digital_under_uneven_pulls_and_a_growing_correlated_sigma():
    pulls, weights = np.array([0.0, 0.5, 1.5, 3, -0.5]), np.array([1.0, -1, 2, 3, 0.5])
    sigma = 0.4 * np.eye(5) + np.diag([0.1] * 4, -1)
    problem = heat(
        domain=None,
        drift=lambda t, x, p: -pulls * x,
        diffusion=lambda t, x, p: (0.5 + 2 * t) * sigma,
        terminal=lambda x, p: 1.0 * (weights @ x > 0.3),
    )
    t = (np.arange(4000)[:, None] + 0.5) / 4000
    loads = (0.5 + 2 * t) * (weights * np.exp(pulls * (t - 1))) @ sigma
    spread = np.sqrt(np.mean(np.sum(loads**2, 1)))
    exact = norm.pdf(0.3 / spread) / spread * loads[0]
    solution = bd.solve(problem, np.zeros(5), key=KEY, steps=100)
    assert np.abs(solution.z0 - exact).max() <= 0.03 * np.abs(exact).max()


def bowl(d, noises, **changes):
    keywords = {
        "domain": bd.Box(-2.0, 2.0),
        "terminal": lambda x, p: jnp.maximum(jnp.max(x), x @ x),
        "driver": lambda t, x, y, z, p: -z @ z,
        "noise": lambda t, x, y, z, p: jnp.sin(y + x[0] + jnp.arange(float(noises))) + z[0] / noises,
    }
    problem, dw = heat(**keywords | changes), noise(16, shape=(noises,))
    return jax.make_jaxpr(lambda x0: bd.solve(problem, x0, key=KEY, dw=dw, paths=512))(np.zeros(d))


def test_the_trace_grows_with_neither_the_dimension_nor_the_noises():
    few, many = (len(list(equations(bowl(*sizes).eqns))) for sizes in ((10, 5), (1000, 200)))
    assert many <= few


@pytest.mark.slow
def test_a_system_that_is_coupled_through_y_and_z(float64):
    # On the wave exp(i k x), the coefficients of y follow a linear equation.
    k, in_y, in_z = (
        np.array([0.8, -0.5, 0.3, 0.6]),
        np.array([[-0.3, 0.8], [-0.6, 0.2]]),
        np.array([[0.4, 0.3], [-0.2, 0.1]]),
    )
    x0, heights, dw = np.full(4, 0.2), np.array([1.0, 0.5j]), noise(100)
    problem = heat(
        domain=None,
        terminal=lambda x, p: jnp.stack([jnp.cos(k @ x), -jnp.sin(k @ x) / 2]),
        driver=lambda t, x, y, z, p: in_y @ y + in_z @ z[:, 0],
        noise=lambda t, x, y, z, p: 0.3 * y + 0.4 * z[:, 1],
    )
    c = 0.3 + 0.2j * k[1]
    exact = (
        expm(in_y + 0.5j * k[0] * in_z) @ heights * np.exp(1j * k @ x0 - k @ k / 8 + c * dw.sum() - c**2 / 2)
    )
    solution = bd.solve(problem, x0, key=KEY, dw=dw)
    assert_within(solution.y0, exact.real, solution.stderr, precision=2e-3, bias=2e-3)
    np.testing.assert_allclose(solution.z0, -np.outer(exact.imag, k) / 2, atol=0.01)


@pytest.mark.slow
def test_derivatives_through_a_jump_in_x_and_at_the_tip_of_a_norm():
    def value(x0, sigma):
        problem = heat(
            domain=None,
            diffusion=lambda t, x, p: p,
            terminal=lambda x, p: jnp.stack([x.sum() / 2 > 0.3, jnp.linalg.norm(x)]),
            params=sigma,
        )
        return bd.solve(problem, x0, key=KEY, steps=20, paths=8192).y0

    in_x, in_sigma = jax.jacrev(value, (0, 1))(jnp.zeros(4), 0.5)
    density = norm.pdf(0.6)
    np.testing.assert_allclose(in_x, [[density] * 4, [0] * 4], atol=0.015)
    np.testing.assert_allclose(in_sigma, [1.2 * density, 0.75 * np.sqrt(2 * np.pi)], rtol=0.04)


@pytest.mark.sweep
def test_a_drift_that_is_too_stiff_for_the_grid_of_the_fit():
    problem = heat(
        domain=None,
        drift=lambda t, x, p: -np.array([250, 100, 1, 0]) * x,
        driver=lambda t, x, y, z, p: -y,
        terminal=lambda x, p: x @ x,
    )
    solution = bd.solve(problem, np.ones(4), key=KEY, steps=1000, paths=1024)
    exact = (1 / 2000 + 1 / 800 + np.exp(-2) + (1 - np.exp(-2)) / 8 + 1.25) / np.e
    assert_within(solution.y0, exact, solution.stderr, precision=5e-3, bias=1e-4)


@pytest.mark.sweep
def test_a_field_in_five_dimensions():
    known = random_high_problem(2, 5)
    field = bd.solve_field(known.problem, key=KEY, region=bd.Ball(known.x0, 0.3), steps=known.steps)
    assert abs(field.u(0.0, known.x0) - known.y0) <= field.error(0.0, known.x0) <= 0.02 * known.y0
    assert np.abs(field.z(0.0, known.x0) - known.z0).max() <= 0.1 * np.abs(known.z0).max()


@pytest.mark.slow
def test_progress_and_jit_change_nothing():
    known, reports = random_high_problem(0, 5), []

    def y0(x0, **more):
        return bd.solve(known.problem, x0, key=KEY, steps=known.steps, **more).y0

    plain = float(y0(known.x0))
    assert y0(known.x0, progress=lambda *a: reports.append(a)) == pytest.approx(plain, rel=1e-5)
    assert reports[0] == (0, 8) and reports[-1] == (8, 8) and reports == sorted(reports)
    assert jax.jit(y0)(known.x0) == pytest.approx(plain, rel=1e-5)
