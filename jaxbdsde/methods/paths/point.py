"""y0 at a point: one fit that all the runs share, and for each run a pass on each of two grids."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxbdsde.jax_tools import draws
from jaxbdsde.jax_tools.derivatives import stop_gradient
from jaxbdsde.jax_tools.packing import unpacked
from jaxbdsde.jax_tools.sample import Sample
from jaxbdsde.methods.base import ErrorEstimate, Run, Task
from jaxbdsde.methods.gaps import with_gap
from jaxbdsde.methods.paths import endless, estimate, sizes, status
from jaxbdsde.methods.paths.backward import fitted
from jaxbdsde.methods.paths.newton import is_sketched, stops_of
from jaxbdsde.methods.paths.passes import Pass, Starts, in_one_loop, stacks, sums_of
from jaxbdsde.methods.paths.sketch import mean_of_sketches
from jaxbdsde.methods.paths.time_grid import Loop, both_grids, nodes_of, resampled, staggered_breaks
from jaxbdsde.methods.paths.transport import windows
from jaxbdsde.model.diffusion import amplitudes
from jaxbdsde.model.jumps import may_bend
from jaxbdsde.model.status import merge
from jaxbdsde.scheme.euler import may_be_of_first_order
from jaxbdsde.scheme.events import Events
from jaxbdsde.scheme.time_grid import TimeGrid, first_grid

_NEARLY_ZERO = 1e-3  # Of the size of y. More paths would not give a smaller answer to the goal.
_NEARLY_FLAT = 0.03  # Likewise of z0, as a share of y0 over the root of the horizon.


class Guide(NamedTuple):
    """What the runs share."""

    sweep: Any
    starts: Starts
    passes: list[Pass]
    events: Events | None
    key: Array  # That of run 0.


class Found(NamedTuple):
    """What one run found."""

    first: estimate.Sums
    second: estimate.Sums | None
    sketches: Array | None  # As `mean_of_sketches` gives them.
    rounds: Array  # All of this is summed over so many.


def guide_of(task: Task, basis: Any, check: bool, events: Events | None, key: Array) -> Guide:
    task = _off_centre(task) if task.differentiating else task
    equation, paths, grid = task.equation, task.sample.size, _fit_grid(task, basis, events)
    fit_nodes, loop = nodes_of(grid, equation), Loop(events is not None, task.on_cpu)
    sweep = fitted(_fit_task(task, basis), basis, loop, fit_nodes.over(equation.horizon), key, slows=True)
    whole, grids = stop_gradient(unpacked(sweep)), both_grids(task, events)
    first, second = (stops_of(task, nodes_of(a, equation), fit_nodes, sizes.window(paths)) for a, _ in grids)
    times = equation.horizon * fit_nodes.t
    window, before = windows(*stop_gradient((equation, first, task.region.center, times, whole.probes[0])))
    unused: Any = np.zeros((len(second.fit), window.shape[1]), window.dtype)
    stops = [
        task.packed(first._replace(window=window, window_before=before), 1),
        task.packed(second._replace(window=unused, window_before=unused), 1),
    ]
    if stacks(task, check):  # A row of zeros is a stop that is not used.
        rows = max(len(a.data) for a in stops)
        stops = jax.tree.map(lambda a: jnp.pad(a, ((0, rows - len(a)), (0, 0))), stops)
    law = [paths, paths + sizes.law_paths(equation, paths)] if equation.reads_z else [0, paths]
    passes = [
        Pass(stops[0], np.array([paths, *law, 0], np.uint32)),
        Pass(stops[1], np.array([paths, 0, 0, 1], np.uint32)),
    ]
    return Guide(
        sweep, Starts.of(task.region.center[:, None], whole.y[0, :, None], whole), passes, events, key
    )


def one_run(task: Task, check: bool, guide: Guide, key: Array) -> Found:
    equation, paths, second, sketches = task.equation, task.sample.size, None, None
    block = task.sample.block * (1 if task.on_cpu else 2)
    sample = task.sample.resized(paths + sizes.law_paths(equation, paths), block)
    loop = Loop(guide.events is not None or stacks(task, check), task.on_cpu)
    sums = functools.partial(sums_of, task, sample, loop, guide.sweep, guide.starts, key)
    # Every other run takes the second grid too.
    other = guide.passes[1]._replace(numbers=guide.passes[1].numbers * (1 - draws.run_of(key, guide.key) % 2))
    if stacks(task, check):
        first, second = in_one_loop(sums, [guide.passes[0], other])
    else:
        first = sums(guide.passes[0])
        if check:  # Apart, it is dropped unless the error is read.
            plain, rest = stop_gradient((task, (guide.sweep, guide.starts, key, other)))
            plain = dataclasses.replace(plain, differentiating=False)
            second = sums_of(plain, sample.resized(paths), loop, *rest)
    if is_sketched(task):
        stops = stop_gradient(unpacked(guide.passes[0].stops))
        sketches = mean_of_sketches(task, stops, unpacked(guide.sweep).kappa, key, guide.starts.y[:, 0])
    return Found(first, second, sketches, jnp.ones_like(task.h))


def is_enough(task: Task, guide: Guide, found: Found) -> Array:
    """Whether the default number of runs, each like these, would reach the goals for y0 and z0."""
    mean, _, y0, z0, slope_variance = _corrected(guide, found)
    unit, share = guide.starts.unit, len(found.rounds) / sizes.RUNS
    # The sketches' own mean is about as uncertain as what they leave.
    variance = mean.stderr.max() ** 2 * ((1 + (found.sketches is not None)) / sizes.RUNS)
    size = jnp.maximum(jnp.abs(y0.mean(0)).max() / unit, _NEARLY_ZERO)
    steepness = jnp.abs(z0).max() / unit
    rough = slope_variance.max() * share > (sizes.slope_goal(task.equation) * steepness) ** 2
    rough &= steepness * jnp.sqrt(task.equation.horizon) > _NEARLY_FLAT * size
    return ~(rough | (variance > (sizes.goal(task.equation) * size) ** 2))


@jax.jit  # Traced once for both its uses.
def _corrected(guide: Guide, found: Found) -> tuple[estimate.Mean, Any, Array, Array, Array]:
    """The mean, the known means of its controls, each run's y0, z0, and the variance of z0's correction."""
    unit, stops = guide.starts.unit, stop_gradient(unpacked(guide.passes[0].stops))
    known: Any = 0
    slopes = None
    if found.sketches is not None:
        sketches = found.sketches / (unit * found.rounds[0])
        known, slopes = jnp.pad(sketches[:, None, :, :1], [(0, 0)] * 3 + [(2, 0)]), sketches[..., 1:]
    mean = estimate.mean_of(found.first.moments, known)
    slope = estimate.slope_correction(found.first, stops, mean, slopes)
    y0, z0 = guide.starts.y[:, 0] + unit * mean.value[:, 0], unpacked(guide.sweep).z[0] + unit * slope.value
    return mean, known, y0, z0, slope.variance


def pooled(task: Task, basis: Any, guide: Guide, found: Found) -> Run:
    """From what all the runs found."""
    equation, sweep, unit, runs = task.equation, unpacked(guide.sweep), guide.starts.unit, len(found.rounds)
    (mean, known, y0, z0, _), stops = _corrected(guide, found), stop_gradient(unpacked(guide.passes[0].stops))
    by_node, nodes = unpacked(found.first.by_node), stops.node
    law = found.rounds[0] * (sizes.law_paths(equation, task.sample.size) or task.sample.size)
    # Y is a martingale but for what the driver and the noise add at the nodes.
    marks = both_grids(task, guide.events)[0][1]
    mean_y = stop_gradient(y0)[:, None] - jnp.cumsum(by_node.change, 1)[:, marks] / law
    exits = jnp.clip(1 - by_node.inside @ nodes.last / law, 0, 1)
    times = by_node.inside[:, :-1] @ (nodes.h * nodes.used)[1:] / law

    grid = _fit_grid(task, basis, guide.events)
    fit_nodes = stop_gradient(nodes_of(grid, equation).over(equation.horizon))
    outcome = merge(
        status.of_sweep(_fit_task(task, basis), basis, fit_nodes, sweep, found.second is not None),
        *status.of_pass(task, nodes, by_node.failed.sum(0)),
    )
    error = found.second and _error(*stop_gradient((task, guide, fit_nodes, mean, found.second, known)))
    if error is not None and found.first.gap is not None:
        gap = stop_gradient(unit * found.first.gap.sum(0) / found.first.moments[:, 0, 0, 0, 0].sum())
        error = dataclasses.replace(error, rest=error.rest + gap)
    if equation.endless:
        left = by_node.weight.sum(0) @ nodes.last / found.first.moments[:, 0, 0, 0, 0].sum()
        outcome, error = endless.judged(
            equation, outcome, error, *stop_gradient((left, unit, 1 - exits.mean()))
        )
    if error is not None:  # Then nothing bounds what lies where no path went.
        blind = estimate.saw_nothing(
            *stop_gradient((equation, found.first.moments, y0[0] / unit, exits.any()))
        )
        error = dataclasses.replace(error, rest=jnp.where(blind, jnp.inf, error.rest))
    z0, outcome, error, stderr = jax.tree.map(
        lambda a: jnp.broadcast_to(a, (runs, *a.shape)), (z0, outcome, error, unit * mean.stderr)
    )
    return Run(y0, z0, mean_y, exits, times, outcome, (0 * stderr, stderr), estimate=error)


def _error(
    task: Task, guide: Guide, fit_nodes: Any, mean: estimate.Mean, second: estimate.Sums, known: Any
) -> ErrorEstimate:
    """Of the square of the gap between the two grids, what sampling would give is left out."""
    equation, sweep, unit = task.equation, unpacked(guide.sweep), guide.starts.unit
    by_run, nodes = second.moments, unpacked(guide.passes[1].stops).node
    second = jax.tree.map(lambda a: a.sum(0), second)
    other = estimate.mean_of(second.moments[None], jnp.mean(known, 0) if jnp.ndim(known) else known)
    by_node = unpacked(jax.tree.map(lambda a: a / second.moments[0, 0, 0, 0], second.by_node))
    offset, y0 = mean.value.mean(0)[0], jnp.abs(sweep.y[0]).max()
    noise = estimate.variance_of_gap(mean, other, by_run, known)
    gap = jnp.sqrt(jnp.maximum((offset - other.value[0, 0]) ** 2 - noise, 0))
    # A bias of first order is as large as the gap, so the part of the gap that sampling hides counts too.
    if equation.geometry.mirrors or may_be_of_first_order(equation):
        gap += jnp.sqrt(noise)
    gaps, rest = [gap], estimate.rounding(task.steps, y0) + 0 * offset
    if equation.shapes.l:
        gaps.append(estimate.unknown_of_w(nodes, by_node, sweep.y[0] + unit * offset, unit))
    if equation.reads_z or equation.reads("driver", "y") or equation.reads("noise", "y"):
        # The part of R's variance that grows with the step is no error of the fit. That is never all.
        misfit = unit * jnp.sqrt(jnp.maximum(2 * mean.spread[0] - other.spread[0], mean.spread[0] / 8))
        nearest = jnp.argmin(jnp.where(nodes.used, jnp.abs(nodes.t - fit_nodes.t[:, None]), jnp.inf), 1)
        curved = estimate.second_order(
            equation, fit_nodes, sweep.probes, by_node.weight[nearest], misfit, unit * offset
        )
        # It is itself a rough estimate. A kink lies where the fit is worst, which the probes do not know.
        rest += (4 if any(may_bend(fn, "yz") for fn in equation.functions.values()) else 2) * curved
    size = y0 + jnp.abs(sweep.z[0]).max() * jnp.sqrt(equation.horizon)
    error = ErrorEstimate(unit * jnp.stack(gaps), rest, size)
    return error if guide.events is None else with_gap(error, guide.events.missed * size)


def _off_centre(task: Task) -> Task:
    """x0 is often a point of symmetry, where a norm has no derivative. This moves it by its rounding."""
    equation, x0, h = stop_gradient((task.equation, task.region.center, task.h))
    move = 1e-5 * jnp.sqrt(h) * amplitudes(equation.sigma(0 * h, x0)) + 2 * np.finfo(h.dtype).eps * jnp.abs(
        x0
    )
    move = jnp.where(equation.geometry.contains(x0 + move), move, 0)
    return dataclasses.replace(
        task, region=dataclasses.replace(task.region, center=task.region.center + move)
    )


def _fit_task(task: Task, basis: Any) -> Task:
    """Every device makes the same fit."""
    count = sizes.fit_paths(task.equation, basis, task.sample.size)
    return dataclasses.replace(task, sample=Sample(count, 1, count))


def _fit_grid(task: Task, basis: Any, events: Events | None) -> TimeGrid:
    dw = resampled(task.dw, sizes.fit_steps(task.equation, basis, task.steps))
    return first_grid(np.ones((), task.dw.dtype), dw, staggered_breaks(events, 1))[0]  # type: ignore[arg-type]
