"""Problems with obstacles, walls, dates, a moving domain or no horizon that make no sense."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxbdsde as bd
from tests.common import KEY, heat, noise, tiers
from tests.oracles import wider

INF = np.inf
WALLS, MOVING = bd.Box(0.0, 1.0).reflecting(), bd.Box(0.0, lambda t, p: 1 + t)
STEADY = {"horizon": INF, "terminal": None, "boundary": lambda t, x, p: 0.0}
FLOOR = {"obstacle": lambda t, x, p: -1.0}


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"flux": lambda t, x, y, p: 1.0}, "`flux` needs a wall"),
        ({"flux": lambda t, x, y, p: 1.0, "domain": bd.Box(-INF, INF).reflecting()}, "`flux` needs a wall"),
        ({"flux": lambda t, x, y, p: jnp.ones(2), "domain": WALLS}, "`flux` must return"),
        ({"exercise_times": [0.5]}, "needs an `obstacle`"),
        (FLOOR | {"exercise_times": [30, 60]}, "between 0 and the horizon"),
        (FLOOR | {"exercise_times": []}, "at least one time"),
        (FLOOR | {"terminal": lambda x, p: jnp.ones(2)}, "scalar y"),
        ({"monitoring_times": [0.5], "domain": WALLS}, "does not reflect"),
        ({"monitoring_times": [0.5], "domain": None}, "needs a `domain`"),
        ({"domain": bd.Box(0.0, lambda t, p: jnp.ones(3))}, "`upper` must return"),
        (STEADY | {"noise": lambda t, x, y, z, p: y}, "`noise` cannot go with an infinite horizon"),
        (STEADY | {"terminal": lambda x, p: x}, "`terminal` cannot go with an infinite horizon"),
        (STEADY | {"boundary": None}, "`boundary` is needed"),
        (STEADY | {"driver": lambda t, x, y, z, p: t}, "`driver` depends on t"),
        (STEADY | {"domain": MOVING}, "moves with t"),
        (STEADY | {"domain": WALLS, "driver": lambda t, x, y, z, p: 1.0}, "no exit"),
        ({"horizon": -INF}, "`horizon` must be"),
    ],
)
def test_what_needs_no_solve(changes, cause):
    with pytest.raises(ValueError, match=cause):
        bd.solve(heat(**changes), 0.5, key=KEY)


def test_functions_with_the_wrong_arguments():
    with pytest.raises(TypeError, match=r"`upper` must take the arguments \(t, p\)"):
        bd.solve(heat(domain=bd.Box(0.0, lambda t: 1 + t)), 0.5, key=KEY)
    with pytest.raises(TypeError, match=r"`inside` must take the arguments \(t, x, p\)"):
        bd.solve(heat(domain=bd.LevelSet(lambda x, p: x, moving=True)), 0.5, key=KEY)
    with pytest.raises(TypeError, match="`terminal` must be a function"):
        heat(terminal=None)


def test_a_union_reflects_as_a_whole():
    with pytest.raises(ValueError, match="all of its faces or on none"):
        WALLS | bd.Box(0.5, 2.0)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        (FLOOR, "`obstacle`"),
        ({"domain": WALLS}, "reflecting faces"),
        ({"domain": MOVING}, "a domain that moves"),
        ({"monitoring_times": [0.5]}, "`monitoring_times`"),
        (STEADY, "an infinite horizon"),
    ],
)
def test_the_papers_method_refuses_them(changes, cause):
    with pytest.raises(ValueError, match=f"MatoussiSabbagh does not implement {cause}"):
        bd.solve(heat(**changes), 0.5, key=KEY, method=bd.MatoussiSabbagh())


@pytest.mark.parametrize("domain", [WALLS, MOVING])
def test_a_filter_refuses_them(domain):
    functions = {
        "diffusion": lambda t, x, p: 1.0,
        "observation": lambda t, x, p: x,
        "initial": lambda x, p: 1.0,
    }
    with pytest.raises(ValueError, match="neither reflect nor move"):
        bd.solve_filter(horizon=1.0, dy=noise(4), domain=domain, **functions)


@pytest.mark.slow
@pytest.mark.parametrize("x0", tiers([0.5, np.full(4, 0.5)], slow=[0]))
@pytest.mark.parametrize(
    ("changes", "cause"),
    tiers(
        [
            ({"obstacle": lambda t, x, p: jnp.max(x) - 0.2}, "below the obstacle"),
            ({"domain": bd.Box(0.0, lambda t, p: 1 - 2 * t)}, "closes the domain"),
            ({"domain": bd.Ball(0.0, lambda t, p: 2 - 3 * t)}, "closes the domain"),
            ({"domain": bd.Box(0.6, 1.0).reflecting()}, "beyond a reflecting face"),
            (STEADY | {"driver": lambda t, x, y, z, p: 1 + 12 * y}, "no finite solution"),
        ],
        slow=[0, 1, 3, 4],
    ),
)
def test_what_shows_in_values(changes, cause, x0):
    problem = heat(**{"terminal": lambda x, p: 0.5} | changes)
    with pytest.raises(bd.SolveError, match=cause) as caught:
        bd.solve(problem, x0, key=KEY, steps=16)
    assert isinstance(caught.value, ValueError)
    quiet = bd.solve(problem, x0, key=KEY, steps=16, throw=False)
    assert np.isnan(quiet.y0) and cause in quiet.status.message


@pytest.mark.sweep
def test_bratus_equation_beyond_its_fold():
    def solution(rate):
        problem = heat(
            **STEADY, diffusion=lambda t, x, p: 2**0.5, driver=lambda t, x, y, z, p: rate * jnp.exp(y)
        )
        return bd.solve(problem, 0.5, key=KEY)

    found = jax.vmap(solution)(jnp.array([1.0, 3.5, 3.52, 4.0]))
    assert found.y0[:2] == pytest.approx([wider.bratu(1.0).y0, wider.bratu(3.5).y0], rel=5e-5)
    assert np.isnan(found.y0[2:]).all() and "no finite solution" in found.status.message


@pytest.mark.slow
@pytest.mark.parametrize("drift", tiers([0.0, 0.5], slow=[1]))
def test_a_mean_exit_time_that_is_infinite(drift):
    known = wider.steady(bd.Box(0.0, INF), 1.0, INF, 1.0, lambda x: drift, lambda x, y, z: 1.0)
    with pytest.raises(bd.SolveError, match="need not exit"):
        bd.solve(known.problem, known.x0, key=KEY)
