"""Data that jump or pulse between the times of the grid."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxbdsde as bd
from jaxbdsde.runtime.job import prepare
from jaxbdsde.scheme.events import find_events, may_have_events
from jaxbdsde.scheme.time_grid import first_grid, second_grid, shared_times
from tests.common import KEY, assert_within, heat, noise

pytestmark = pytest.mark.usefixtures("inside_a_call")


def pulse(t, start=0.503, end=0.5045):
    return jnp.where((t > start) & (t < end), 1.0, 0.0)


def events_of(problem, x0=0.4, **options):
    task = prepare(problem, x0, key=KEY, steps=20, **options).task
    return jax.jit(find_events, static_argnums=(3, 4))(task.equation, task.region, task.region.center, 20, 8)


@pytest.mark.parametrize(
    "changes",
    [
        {"diffusion": lambda t, x, p: 0.5 + pulse(t)},
        {"drift": lambda t, x, p: jnp.sin(t) + x * pulse(t)},
        {"driver": lambda t, x, y, z, p: jnp.where(x > 0.8, pulse(t) * y, 0), "terminal": lambda x, p: 0.0},
        {"boundary": lambda t, x, p: jnp.where(x > 0.999, pulse(t), 0)},
    ],
)
def test_jumps_are_placed_to_rounding(changes):
    np.testing.assert_allclose(np.sort(events_of(heat(**changes)).jumps)[:3], [0.503, 0.5045, 1], atol=3e-7)


def test_smooth_data_need_no_break():
    task = prepare(heat(drift=lambda t, x, p: jnp.sin(6 * t + x)), 0.4, key=KEY).task
    assert not may_have_events(task.equation, task.region, 20)


@pytest.mark.parametrize("steps", [1, 4, 5])
def test_both_grids_cover_the_horizon_and_keep_w(steps):
    dw, breaks = jnp.asarray(noise(steps, shape=(2,))), jnp.array([0.5, 0.31, 0.33, 0.31, 1.5, -1])
    levels = np.cumsum(np.pad(dw, ((1, 0), (0, 0))), 0)
    for make, times in (first_grid, np.arange(steps + 1)), (second_grid, shared_times(steps)):
        grid, marks = jax.device_get(jax.jit(make)(jnp.float32(2), dw, breaks))
        edges = np.cumsum([0, *(grid.h * grid.shares)[: grid.used]])
        np.testing.assert_allclose(edges[marks], 2 * times / steps, atol=1e-6)
        assert all(np.abs(edges - t).min() < 1e-6 for t in (1, 0.62, 0.66)) and np.diff(edges).min() > 0.01
        np.testing.assert_allclose(
            np.cumsum(np.pad(grid.dw, ((1, 0), (0, 0))), 0)[marks], levels[times], atol=1e-6
        )


@pytest.mark.slow
def test_given_times_catch_an_event_too_short_to_be_found_in_forward_time():
    problem = bd.Problem.forward(
        horizon=1.0,
        diffusion=lambda t, x, p: 0.5,
        initial=lambda x, p: 0.0,
        driver=lambda t, x, y, z, p: 1e4 * pulse(t, 0.1231, 0.1232) * jnp.sin(jnp.pi * x),
        domain=bd.Box(0.0, 1.0),
        jump_times=[0.1232, 0.1231, 7.0],
    )
    exact = np.exp(-(np.pi**2) / 8 * (1 - 0.12315))
    assert bd.solve(problem, 0.5, key=KEY, steps=20).y0 == pytest.approx(exact, rel=2e-3)
    with pytest.raises(ValueError, match="`jump_times` must be a list of times"):
        heat(jump_times=[[0.1]])


@pytest.mark.sweep
def test_an_event_that_does_much_of_the_work_is_taken_in_many_pieces():
    problem = heat(diffusion=lambda t, x, p: jnp.sqrt(0.25 + 300 * pulse(t)))
    solution = bd.solve(problem, 0.5, key=KEY, steps=100)
    exact = np.exp(-(np.pi**2) / 2 * (0.25 + 300 * 0.0015))
    assert abs(solution.y0 - exact) <= min(solution.error, 2e-4 * exact)


@pytest.mark.slow
def test_the_error_covers_what_w_does_within_a_pulse_of_g():
    def loud(t, xp=jnp):
        return 0.2 + 1.5 * xp.exp(-(((t - 0.507) / 0.002) ** 2))

    problem, fine = heat(noise=lambda t, x, y, z, p: loud(t) * y), noise(10_000, shape=(200,)).T
    g = loud((np.arange(10_000) + 0.5) / 10_000, np)
    exact = np.exp(fine @ g - np.mean(g**2) / 2 - np.pi**2 / 8)
    found = jax.vmap(lambda dw: bd.solve(problem, 0.5, key=KEY, dw=dw, steps=50))(fine)
    gaps = np.abs(found.y0 - exact)
    assert np.mean(gaps <= found.error) > 0.95 - 3 * np.sqrt(0.05 * 0.95 / 200)
    assert np.median(found.error / gaps) < 8


@pytest.mark.slow
def test_pulses_along_paths():
    problem = heat(
        domain=None,
        diffusion=lambda t, x, p: jnp.sqrt(0.25 + 200 * pulse(t)),
        driver=lambda t, x, y, z, p: 100 * pulse(t, 0.21, 0.214),
        terminal=lambda x, p: x @ x,
    )
    method = bd.BridgeMilstein(bd.Polynomials(2))
    solution = bd.solve(problem, np.zeros(4), key=KEY, steps=10, runs=8, method=method)
    assert_within(solution.y0, 4 * 0.55 + 0.4, solution.stderr, precision=3e-3, bias=1e-4)
    assert solution.stderr < solution.error < 0.01 * solution.y0
