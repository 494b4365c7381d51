"""Obstacles, walls, barriers that move or are watched, and infinite horizons, by both solvers."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special
from scipy.stats import norm

import jaxbdsde as bd
from jaxbdsde.cli import load
from jaxbdsde.regression.adaptive import Adaptive
from tests.common import KEY, heat, noise, tiers
from tests.oracles import americans, closed_forms, wider

INF = np.inf
MESH, PATHS = bd.BridgeMilstein(), bd.BridgeMilstein(Adaptive())
pytestmark = pytest.mark.filterwarnings("ignore:`error` is above 1%")
slow = pytest.mark.slow


def within(solution, y0, rtol):
    """References have about six digits."""
    size, off = np.max(np.abs(y0)), np.max(np.abs(solution.y0 - y0))
    assert off <= rtol * size and off <= np.max(solution.error) + 1e-6 * size


def by_both(names, mesh, paths):
    """Each name with each solver. CI runs those that are listed for it."""
    cases = [(name, solver) for name in names for solver in ("mesh", "paths")]
    return tiers(
        cases,
        slow=[cases.index(case) for case in [*((n, "mesh") for n in mesh), *((n, "paths") for n in paths)]],
    )


SHIPPED = [
    *("american-heston", "american-long", "american-negative-rate", "american-still", "bermudan-2"),
    *("bermudan-5", "bratu", "exit-time-10", "exit-time-2", "l-shape", "moving-barrier", "obstacle-noise"),
    *("reflecting-noise", "robin-ball-10", "robin-ball-3", "watched-barrier", "window-barrier"),
]


@pytest.mark.parametrize(
    "name",
    tiers(
        ["american-put", "robin", *SHIPPED],
        quick=[0, 1],
        slow=["bermudan-5", "obstacle-noise", "robin-ball-10"],
    ),
)
def test_shipped_cases(name):
    case = load(name)
    solution = bd.solve(case.problem, case.x0, key=KEY, dw=case.dw, **case.options)
    within(solution, case.reference.y0, case.reference.rtol)


@slow
@pytest.mark.parametrize(
    ("family", "name", "rtol"),
    tiers(
        [
            ("obstacle", "with a wall", 1e-4),
            ("obstacle", "capped call", 2e-4),
            ("obstacle", "Bermudan with a watch", 1e-4),
            ("obstacle", "put on a mean of 10", 5e-3),
            ("walls", "radiation", 1e-4),
            ("walls", "a long time", 1e-4),
            ("walls", "a hole that reflects", 1e-4),
            ("walls", "disc, nonlinear", 1e-4),
            ("walls", "cube in 100", 2e-3),
            ("moving", "a line that sweeps", 1e-4),
            ("moving", "a chance of 4e-7", 1e-4),
            ("moving", "half a percent away", 3e-4),
            ("moving", "a disc that shrinks", 1e-4),
            ("moving", "a late barrier in 8", 2e-3),
            ("watched", "from beyond, odd dates", 1e-4),
            ("watched", "two dates a day apart", 3e-4),
            ("watched", "a date next to the start", 3e-4),
            ("watched", "a mean of 10", 3e-3),
            ("steady", "ruin, a chance of 4e-7", 3e-4),
            ("steady", "a price that may never get there", 1e-4),
            ("steady", "a perpetual put", 2e-4),
            ("steady", "a system between walls", 1e-4),
        ],
        slow=[
            "capped call",
            "disc, nonlinear",
            "a late barrier in 8",
            "two dates a day apart",
            "a perpetual put",
        ],
    ),
)
def test_harder_relatives(family, name, rtol):
    known = wider.FAMILIES[family][name]()
    within(bd.solve(known.problem, known.x0, key=KEY), known.y0, rtol)


@pytest.mark.sweep
@pytest.mark.parametrize(
    ("family", "name"), [(f, name) for f, names in wider.FAMILIES.items() for name in names]
)
def test_the_error_holds_on_every_relative(family, name):
    known = wider.FAMILIES[family][name]()
    within(bd.solve(known.problem, known.x0, key=jax.random.key(0), dw=known.dw), known.y0, 0.1)


@slow
@pytest.mark.parametrize(
    "name",
    tiers(["american-put", "robin", "moving-barrier", "watched-barrier", "bratu"], slow=["watched-barrier"]),
)
def test_float64(name, float64):
    case = load(name)
    solution = bd.solve(case.problem, case.x0, key=KEY)
    assert solution.y0.dtype == np.float64
    within(solution, case.reference.y0, case.reference.rtol / 2)


@pytest.mark.sweep
def test_rounding_does_not_add_up_over_the_steps_of_a_mesh_that_moves():
    def chance():
        known, method = wider.first_passage(5.3, 0.9), bd.GalerkinMilstein(bd.Splines(97), check=False)
        return np.asarray(bd.solve(known.problem, known.x0, key=KEY, steps=800, method=method).y0)

    single = chance()
    with jax.enable_x64():
        double = chance()
    assert (single.dtype, double.dtype) == (np.float32, np.float64)
    np.testing.assert_allclose(single, double, rtol=1e-4)


@pytest.mark.sweep
def test_a_barrier_that_recedes_beyond_the_first_mesh_is_followed():
    known = wider.first_passage(6.5, 1.0)
    within(bd.solve(known.problem, known.x0, key=KEY), known.y0, 1e-3)


@slow
@pytest.mark.parametrize("radius", tiers([0.1, 0.5], slow=[0]))
def test_heat_in_a_sphere_in_radial_coordinates(radius):
    problem = bd.Problem.forward(
        horizon=0.3,
        drift=lambda t, x, p: 2 / x,
        diffusion=lambda t, x, p: 2**0.5,
        initial=lambda x, p: jnp.sinc(x),
        domain=bd.Box(0.0, INF).reflecting() & bd.Box(-INF, 1.0),
    )
    solution = bd.solve(problem, radius, key=KEY, method=bd.GalerkinMilstein(bd.Splines(25)))
    within(solution, np.sinc(radius) * np.exp(-0.3 * np.pi**2), 2e-5)


def _cooled(rate, length):
    """The slowest mode of a rod that is insulated at 0, and cooled at its other end."""
    problem = bd.Problem(
        horizon=0.5,
        diffusion=lambda t, x, p: 1.0,
        terminal=lambda x, p: jnp.cos(rate * x),
        flux=lambda t, x, y, p: jnp.where(x > 0.5, -rate * jnp.tan(rate * length) * y, 0),
        domain=bd.Box(0.0, length).reflecting(),
    )
    return problem, 0.6, jnp.cos(0.6 * rate) * jnp.exp(-(rate**2) / 4)


def _passage(start, slope):
    problem = heat(
        diffusion=lambda t, x, p: 1.0,
        terminal=lambda x, p: 0.0,
        boundary=lambda t, x, p: 1.0,
        domain=bd.Box(-INF, lambda t, p: start + slope * t),
    )
    cdf = jax.scipy.stats.norm.cdf
    return problem, 0.0, cdf(-slope - start) + jnp.exp(-2 * slope * start) * cdf(slope - start)


def _watched_once(barrier, date):
    problem = heat(
        diffusion=lambda t, x, p: 1.0,
        terminal=lambda x, p: 1.0,
        boundary=lambda t, x, p: 0.0,
        domain=bd.Box(-INF, barrier),
        monitoring_times=[date],
    )
    return problem, 0.0, jax.scipy.stats.norm.cdf(barrier / jnp.sqrt(date))


def _exercised_once(sigma, date):
    problem = heat(
        diffusion=lambda t, x, p: sigma,
        terminal=lambda x, p: 0.0,
        obstacle=lambda t, x, p: x,
        exercise_times=[date],
        domain=None,
    )
    return problem, 0.0, sigma * jnp.sqrt(date / (2 * np.pi))


def _discounted_exit(rate, length):
    known = wider.steady(
        bd.Box(-length, length), 0.3, 0, driver=lambda x, y, z: -rate * y, boundary=lambda x: 1.0
    )
    return known.problem, 0.3, jnp.cosh(0.3 * jnp.sqrt(2 * rate)) / jnp.cosh(length * jnp.sqrt(2 * rate))


FORMS = {
    "walls": (_cooled, 0.9, 1.1),
    "moving": (_passage, 0.8, -0.4),
    "watched": (_watched_once, 0.6, 0.5),
    "exercise": (_exercised_once, 0.7, 0.437),
    "steady": (_discounted_exit, 0.8, 1.2),
}


@slow
@pytest.mark.parametrize(
    ("name", "solver"), by_both(FORMS, mesh=["moving", "exercise", "steady"], paths=["walls"])
)
def test_gradients_under_jit_and_vmap(name, solver):
    method, rtol = {"mesh": (MESH, 2e-3), "paths": (PATHS, 6e-2)}[solver]
    build, *at = FORMS[name]
    paths = 2**17 if name == "watched" else 2048  # The slope in a date then has a standard error of 0.006.

    def y0(inputs):
        problem, x0, _ = build(*inputs)
        return bd.solve(problem, x0, key=KEY, method=method, paths=paths).y0

    inputs = jnp.array([at, np.multiply(at, 1.1)][: 2 if method is MESH else 1])
    known = jax.vmap(jax.value_and_grad(lambda inputs: build(*inputs)[2]))(inputs)
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(y0)))(inputs)
    np.testing.assert_allclose(values, known[0], rtol / 6)
    np.testing.assert_allclose(slopes, known[1], atol=rtol * np.abs(known[1]).max())


@slow
@pytest.mark.parametrize(("name", "solver"), by_both(list(FORMS)[:4], mesh=["walls"], paths=["exercise"]))
def test_with_noise(name, solver):
    """With g = y / 2, u is a multiple of that without noise, if the data are multiplied alike."""
    method, rtol = {"mesh": (MESH, 3e-4), "paths": (PATHS, 1e-2)}[solver]
    build, *at = FORMS[name]
    (problem, x0, y0), dw = build(*at), noise(100, 0.5 if name == "walls" else 1.0)
    if name == "moving":
        data = lambda t, x, p: 0.0, lambda x, p: 1.0
        problem, y0 = eqx.tree_at(lambda p: (p.boundary, p.terminal), problem, data), 1 - y0
    problem = eqx.tree_at(
        lambda p: p.noise, problem, lambda t, x, y, z, p: y / 2, is_leaf=lambda a: a is None
    )
    felt, time = (np.append(dw[:43], 0.7 * dw[43]), 0.437) if name == "exercise" else (dw, problem.horizon)
    solution = bd.solve(problem, x0, key=KEY, dw=dw, method=method)
    assert solution.y0 == pytest.approx(
        float(y0) * closed_forms.noise_factor(felt, strength=0.5, horizon=time), rel=rtol
    )


@slow
@pytest.mark.parametrize(("method", "atol"), [(MESH, 3e-4), (PATHS, 3e-2)], ids=["mesh", "paths"])
@pytest.mark.parametrize(
    ("name", "region", "exact"),
    tiers(
        [
            ("walls", None, lambda t, x: np.cos(0.9 * x) * np.exp(-0.81 * (0.5 - t) / 2)),
            (
                "moving",
                bd.Box(-1.0, 1.0),
                lambda t, x: (
                    1.0
                    if (gap := 0.8 - 0.4 * t - x) <= 0
                    else norm.cdf((0.4 * (1 - t) - gap) / (1 - t) ** 0.5)
                    + np.exp(0.8 * gap) * norm.cdf((-0.4 * (1 - t) - gap) / (1 - t) ** 0.5)
                ),
            ),
            ("watched", bd.Box(-1.0, 1.0), lambda t, x: norm.cdf((0.6 - x) / (0.5 - t) ** 0.5)),
            (
                "exercise",
                bd.Box(-1.0, 1.0),
                lambda t, x: x * norm.cdf(x / (s := 0.7 * (0.437 - t) ** 0.5)) + s * norm.pdf(x / s),
            ),
            ("steady", None, lambda t, x: np.cosh(x * 1.6**0.5) / np.cosh(1.2 * 1.6**0.5)),
        ],
        slow=["watched"],
    ),
)
def test_fields(name, region, exact, method, atol):
    build, *at = FORMS[name]
    field = bd.solve_field(build(*at)[0], key=KEY, region=region, method=method)
    assert field.error(0.0, 0.0) <= 10 * atol
    for t, x in (0.0, 0.0), (0.1, 0.9), (0.237, 0.65), (0.3, 0.3):
        off = abs(field.u(t, x) - exact(t, x))
        assert off <= atol and off <= 3 * field.error(t, x) + 1e-5


@slow
def test_a_field_shows_where_exercise_is_best():
    """QuantLib's price is the payoff up to 32.9 at time 0. That edge rises to the strike."""
    field = bd.solve_field(load("american-put").problem, key=KEY, region=bd.Box(25.0, 50.0))
    xs = np.arange(25.0, 50.0, 0.1)
    stops, later = (jax.vmap(field.exercise, (None, 0))(t, xs) for t in (0.0, 0.9))
    assert np.all(stops[xs < 32.7]) and not np.any(stops[xs > 33.2]) and 35 < xs[later].max() < 38
    assert field.u(0.0, 30.0) == 10 and field.u(0.0, 36.0) == pytest.approx(4.486674, rel=1e-4)


@pytest.mark.sweep
def test_american_prices_and_greeks_against_quantlib():
    pytest.importorskip("QuantLib")
    for contract in americans.random_americans(6):

        def y0(spot, sigma, contract=contract):
            return bd.solve(contract._replace(sigma=sigma).problem(), spot, key=KEY).y0

        price, greeks = jax.value_and_grad(y0, (0, 1))(contract.spot, contract.sigma)
        assert price == pytest.approx(americans.price(contract), rel=2e-4, abs=2e-6 * contract.spot)
        known = [americans.slope(contract, name) for name in ("spot", "sigma")]
        assert greeks == pytest.approx(known, rel=5e-3, abs=1e-6 * contract.spot)


@slow
@pytest.mark.parametrize(
    ("method", "rtol"), tiers([(MESH, 1e-3), (PATHS, 2e-2)], slow=[0]), ids=["mesh", "paths"]
)
def test_statistics(method, rtol):
    problem, x0, survives = _watched_once(0.6, 0.5)
    survives = float(survives)
    watched = bd.solve(problem, x0, key=KEY, method=method)
    assert watched.exit_probability == pytest.approx(1 - survives, rel=3 * rtol)
    assert watched.mean_exit_time == pytest.approx(0.5 + 0.5 * survives, rel=rtol)
    np.testing.assert_allclose(watched.mean_y, survives, rtol)

    known = wider.time_in_a_cube(1)
    steady = bd.solve(known.problem, known.x0, key=KEY, method=method)
    assert steady.ts.tolist() == [0, INF] and steady.mean_y == pytest.approx([1, 0], abs=rtol)
    assert (steady.exit_probability, steady.mean_exit_time) == pytest.approx((1, 1), rel=rtol)

    # From 0 between two walls, X has the cosine's mean exp(-pi^2 t / 2). The flux cannot change that law.
    warmed = heat(
        horizon=0.2,
        diffusion=lambda t, x, p: 1.0,
        terminal=lambda x, p: jnp.cos(np.pi * x),
        flux=lambda t, x, y, p: 1 - y,
        domain=bd.Box(0.0, 1.0).reflecting(),
    )
    found = bd.solve(warmed, 0.0, key=KEY, method=method)
    assert (
        found.mean_y[-1] == pytest.approx(np.exp(-(np.pi**2) / 10), abs=rtol) and found.exit_probability == 0
    )


@pytest.mark.sweep
def test_a_watch_at_the_start_or_the_horizon():
    problem = _watched_once(-0.3, 0.0)[0]
    assert bd.solve(problem, 0.0, key=KEY).y0 == 0
    within(bd.solve(problem, -0.5, key=KEY), 1, 1e-5)
    problem, x0, y0 = _watched_once(-0.3, 1.0)
    assert bd.solve(problem, x0, key=KEY).y0 == pytest.approx(float(y0), rel=1e-4)


@slow
def test_forward_in_time():
    """The dates and the barrier are on the user's clock."""
    data = {"diffusion": lambda t, x, p: 1.0, "initial": lambda x, p: 1.0, "boundary": lambda t, x, p: 0.0}
    domain = bd.Box(-INF, lambda t, p: 2 * t)
    problem = bd.Problem.forward(horizon=1.0, domain=domain, monitoring_times=[0.2], **data)
    assert bd.solve(problem, 0.0, key=KEY).y0 == pytest.approx(norm.cdf(0.4 / 0.8**0.5), rel=1e-4)


def test_a_jump_of_a_barrier_that_moves_has_no_derivative():
    def y0(time):
        return bd.solve(heat(domain=bd.Box(lambda t, p: jnp.where(t < time, 0.2, 0), 1.0)), 0.5, key=KEY).y0

    with pytest.raises(bd.DerivativeError, match="`lower` jumps"):
        jax.grad(y0)(0.5)


@slow
def test_a_field_with_exits_walls_and_a_hole():
    """Its three meshes are one stack, whose masks the compiled loop slices and pads.

    The data lie far from zero, so that the splines within the hole would show if they drained u.
    """
    ends, sides = bd.Box([-1.0, -INF], [1.0, INF]), bd.Box([-INF, -0.6], [INF, 0.6]).reflecting()
    problem = bd.Problem(
        horizon=INF,
        drift=lambda t, x, p: -jax.grad(lambda x: (x[0] ** 2 - 1) ** 2)(x),
        diffusion=lambda t, x, p: 1.0,
        boundary=lambda t, x, p: 10.0 + (x[0] > 0),
        domain=(ends & sides) - bd.Ball([0.0, 0.1], 0.3).reflecting(),
    )
    field = bd.solve_field(problem, key=KEY, region=bd.Box([-1.0, -0.6], [1.0, 0.6]))
    assert field.u(0.0, jnp.array([0.0, -0.4])) == pytest.approx(10.5, abs=1e-3)  # By symmetry.


@slow
@pytest.mark.parametrize("d", tiers([2, 3], slow=[0]))
def test_the_mean_exit_time_round_a_reflecting_hole(d):
    center, r, hole = [0.0] * d, 0.5, 0.3
    problem = bd.Problem(
        horizon=INF,
        diffusion=lambda t, x, p: 1.0,
        driver=lambda t, x, y, z, p: 1.0,
        boundary=lambda t, x, p: 100.0,
        domain=bd.Ball(center, 1.0) - bd.Ball(center, hole).reflecting(),
    )
    solution = bd.solve(problem, r * jnp.eye(d)[0], key=KEY)
    time = (1 - r**2) / d + (hole**2 * np.log(r) if d == 2 else 2 * hole**3 / 3 * (1 - 1 / r))
    assert abs(solution.y0 - 100 - time) < min(solution.error, 2e-3)


@pytest.mark.sweep
def test_nothing_drains_from_a_disc_that_reflects():
    problem = bd.Problem(
        horizon=INF,
        diffusion=lambda t, x, p: 1.0,
        driver=lambda t, x, y, z, p: 50 - y,
        flux=lambda t, x, y, p: 1.0,
        domain=bd.Ball([0.0, 0.0], 1.0).reflecting(),
    )
    solution = bd.solve(problem, jnp.array([0.5, 0.0]), key=KEY)
    assert solution.y0 == pytest.approx(50 + special.i0(0.5**0.5) / (2**0.5 * special.i1(2**0.5)), abs=1e-3)
    assert solution.mean_exit_time == INF
