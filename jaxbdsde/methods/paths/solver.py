"""The solver along paths as a method: its defaults, and one run from the paths to the results."""

import dataclasses
import functools
import math
import operator
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from jaxbdsde.jax_tools import draws
from jaxbdsde.jax_tools.compilation import Work
from jaxbdsde.jax_tools.derivatives import stop_gradient
from jaxbdsde.jax_tools.sample import Sample
from jaxbdsde.methods import diagnostics
from jaxbdsde.methods.base import ErrorEstimate, Footprint, Method, ResidualEstimate, Run, Task
from jaxbdsde.methods.gaps import with_gap
from jaxbdsde.methods.paths import estimate, sizes
from jaxbdsde.methods.paths.backward import Sweep, fitted
from jaxbdsde.methods.paths.fits import MidpointFits, restored
from jaxbdsde.methods.paths.newton import stops_of
from jaxbdsde.methods.paths.passes import Pass, Starts, sums_of
from jaxbdsde.methods.paths.time_grid import Loop, Node, nodes_of, staggered_breaks
from jaxbdsde.model.equation import Equation
from jaxbdsde.model.status import Failure, Status, WarningFlag, flag, merge
from jaxbdsde.regression.base import BasisContext
from jaxbdsde.scheme.events import BREAKS, Events, find_events, loudness, most_breaks
from jaxbdsde.scheme.time_grid import Marks, TimeGrid, alike, first_grid, second_grid

_FIELD_STARTS = 4  # Each has a correction of its own, since errors of either sign would cancel in one.


class Guide(NamedTuple):
    """What the runs at a point share: a fit on the second grid, and a pass on each grid."""

    sweep: Sweep
    starts: Starts
    passes: list[Pass]
    marks: Marks
    status: Status
    missed: Array | None


class PathsSolver(Method):
    """What `BridgeMilstein` becomes on any basis but `Splines`."""

    name: ClassVar[str] = "bridge-milstein"
    work: ClassVar[Work] = Work.SHORT_LOOPS
    shares_a_fit: ClassVar[bool] = True

    basis: Any
    check: bool = eqx.field(static=True)
    field: bool = eqx.field(static=True, default=False)

    def resolve(
        self, equation: Equation, context: BasisContext, paths: int | None
    ) -> tuple[Method, int, int]:
        basis = self.basis.resolve(context)
        paths = paths or sizes.default_paths(equation, basis, context)
        return PathsSolver(basis, self.check, context.field), paths, sizes.default_runs(context)

    def footprint(self, equation: Equation, steps: int) -> Footprint:
        return sizes.footprint(equation, self.basis, steps + 2 * most_breaks(equation, BREAKS), self.field)

    def block(self, equation: Equation) -> int:
        return sizes.block(equation, self.basis)

    def share(self, task: Task, key: Array) -> Guide | Events | None:
        x0 = task.region.interior_point(task.equation.geometry)
        events = find_events(task.equation, task.region, x0, task.steps, task.breaks)
        return events if self.field else self._guide(task, events, key)

    def run(self, task: Task, shared: Any, key: Array) -> Run:
        return self._over_a_region(task, shared, key) if self.field else self._at_a_point(task, shared, key)

    def _guide(self, task: Task, events: Events | None, key: Array) -> Guide:
        equation, paths = task.equation, task.sample.size
        (fine, marks), (coarse, _) = _grids(task, events)
        count = sizes.fit_paths(equation, self.basis, paths)
        small = dataclasses.replace(task, sample=Sample(count, 1, count))  # Every device makes the same fit.
        fit_nodes = nodes_of(coarse)
        sweep = fitted(small, self.basis, _loop(task, coarse), fit_nodes, key)
        grids = alike([fine, coarse]) if self._stacks(task) else [fine, coarse]
        stops = [stops_of(task, nodes_of(grid), fit_nodes, sizes.window(paths)) for grid in grids]
        law = [paths, paths + sizes.law_paths(equation, paths)] if equation.reads_z else [0, paths]
        passes = [
            Pass(stops[0], np.uint32(paths), np.array(law, np.uint32), np.uint32(0)),
            Pass(stops[1], np.uint32(-(-paths // 2)), np.zeros(2, np.uint32), np.uint32(1)),
        ]
        halved = coarse._replace(h=coarse.h / 2, used=fit_nodes.last[0])
        status = self._status(small, halved, fit_nodes, sweep, sweep.broken & (fit_nodes.number > 0))
        starts = Starts(task.region.center[:, None], stop_gradient(sweep.y[0, :, None]), _unit(sweep))
        return Guide(sweep, starts, passes, marks, status, events and events.missed)

    def _at_a_point(self, task: Task, guide: Guide, key: Array) -> Run:
        equation, sweep, unit, stops = task.equation, guide.sweep, guide.starts.unit, guide.passes[0].stops
        paths = task.sample.size
        sample = task.sample.resized(paths + equation.reads_z * sizes.law_paths(equation, paths))
        loop = Loop(guide.missed is not None or self._stacks(task), task.on_cpu)
        sums = functools.partial(sums_of, task, sample, loop, sweep, guide.starts, key)
        if self._stacks(task):
            first, second = _in_one_loop(sums, guide.passes)
        else:
            first = sums(guide.passes[0])
        mean = estimate.mean_of(first)
        score_variance = stop_gradient(stops.window**2 @ stops.node.span)
        slope, slope_variance = estimate.slope_correction(first, mean.spread[0], score_variance)
        status = merge(guide.status, *_failures(task, stops.node, first.by_node.failed))
        residuals = ResidualEstimate(
            unit * mean.value, unit * jnp.sqrt(mean.variance), unit * slope, unit * jnp.sqrt(slope_variance)
        )
        y0, law = guide.starts.y[:, 0], jnp.diff(guide.passes[0].law)[0].astype(unit.dtype)
        # Y is a martingale but for what the driver and the noise add at the nodes.
        mean_y = y0 - jnp.cumsum(first.by_node.change, 0)[guide.marks] / law
        inside, nodes = first.by_node.inside / law, stop_gradient(stops.node)
        exits = jnp.clip(1 - inside[nodes.last[0]], 0, 1), _if_used(nodes, nodes.h)[1:] @ inside[:-1]
        run = Run(y0, sweep.z[0], mean_y, *exits, status, residuals)
        if not self.check:
            return run
        if not self._stacks(task):  # Apart, it is dropped unless the error is read.
            plain, half = _plain(task), task.sample.resized(-(-paths // 2))
            second = sums_of(plain, half, loop, *stop_gradient((sweep, guide.starts, key, guide.passes[1])))
        return dataclasses.replace(run, estimate=_error(*stop_gradient((task, guide, mean, second))))

    def _over_a_region(self, task: Task, events: Events | None, key: Array) -> Run:
        equation, (grids, marks) = task.equation, zip(*_grids(task, events), strict=True)

        def sweep_on(task: Task, grid: TimeGrid) -> Sweep:
            return fitted(task, self.basis, _loop(task, grid), nodes_of(grid), key)

        if self._stacks(task):
            grids = tuple(alike(list(grids)))
            sweeps = _in_one_loop(functools.partial(sweep_on, task), grids)
        else:
            sweeps = [sweep_on(task, grids[0])]
            sweeps += [sweep_on(_plain(task), stop_gradient(grids[1]))] if self.check else []
        sweep, nodes, zero = sweeps[0], nodes_of(grids[0]), jnp.zeros_like(task.h)
        fields = [
            MidpointFits(s.fits, jnp.asarray(at), grid.lengths, grid.middles)
            for s, grid, at in zip(sweeps, grids, marks, strict=False)
        ]
        status = self._status(task, grids[0], nodes, sweep, sweep.broken)
        run = Run(sweep.y[0], sweep.z[0], sweep.y[marks[0]], zero, zero, status, fits=fields[0])
        if not self.check:
            return run
        task, (sweeps, nodes), paths = _plain(task), stop_gradient((sweeps, nodes)), task.sample.size
        index = jnp.arange(_FIELD_STARTS, dtype=jnp.uint32)
        x = task.region.scatter(task.equation.geometry, draws.key_for(key, draws.Use.RESIDUAL_STARTS), index)
        ours, theirs = (restored(s.fits, equation, np.int32(0))(x) for s in sweeps)
        starts = Starts(x.T, ours.T, unit := _unit(sweeps[0]))
        one = Pass(stops_of(task, nodes, nodes, 1), np.uint32(paths), np.zeros(2, np.uint32), np.uint32(0))
        sums = sums_of(task, task.sample, _loop(task, grids[0]), sweeps[0], starts, key, one)
        mean = estimate.mean_of(sums)
        error = ErrorEstimate(ours - theirs, _rounding(task, unit) + 0 * ours[0], unit)
        return dataclasses.replace(
            run,
            status=merge(status, *_failures(task, nodes, sums.by_node.failed)),
            residuals=ResidualEstimate(unit * mean.value, unit * jnp.sqrt(mean.variance)),
            estimate=error if events is None else with_gap(error, events.missed * unit),
            second_fits=fields[1],
        )

    def _stacks(self, task: Task) -> bool:
        """Whether one piece of compiled code serves both grids."""
        return self.check and task.on_cpu and not (task.staged or task.differentiating)

    def _status(self, task: Task, grid: TimeGrid, nodes: Node, sweep: Sweep, broken: Array) -> Status:
        probes = [jnp.moveaxis(a[1:], -1, 1) for a in sweep.probes]
        alive = jnp.broadcast_to((nodes.number <= nodes.last)[1:, None], probes[0].shape[:2])
        flags = diagnostics.broken_assumptions(task, grid, None if self.check else 2, *probes, alive)
        few = task.sample.size < sizes.FEWEST_PER_FUNCTION * self.basis.size(task.equation.shapes.d)
        latest = jnp.max(jnp.where(broken, nodes.t, -1))
        return _failure(task, Failure.BACKWARD, broken.any(), latest, flags | flag(WarningFlag.FEW_PATHS, few))


def _error(task: Task, guide: Guide, mean: estimate.Mean, second: estimate.Sums) -> ErrorEstimate:
    """The gap holds sampling errors too, which pooling the runs makes smaller."""
    equation, sweep, unit, paths = task.equation, guide.sweep, guide.starts.unit, second.moments[0, 0, 0, 0]
    other, levels = estimate.mean_of(second), len(sweep.y)
    nodes, by_node = jax.tree.map(lambda a: a[:levels], (guide.passes[1].stops.node, second.by_node))
    gaps, curved = [mean.value[0] - other.value[0]], None
    if equation.shapes.l:
        gaps.append(estimate.unknown_of_w(nodes, by_node.response / (paths * unit)))
    if equation.reads_z or equation.reads("driver", "y") or equation.reads("noise", "y"):
        spread, offset = mean.spread[0], unit * mean.value[0]
        curved = estimate.second_order(
            equation, nodes, sweep.probes, by_node.weight / paths, unit * jnp.sqrt(spread), offset
        )
        # Of the variance of R, the part that grows with the step is no error of the fit.
        curved *= 2 - jnp.minimum(other.spread[0] / (spread + 1e-30), 3)
    y0 = jnp.abs(sweep.y[0]).max()
    size = y0 + jnp.abs(sweep.z[0]).max() * jnp.sqrt(equation.horizon)
    error = ErrorEstimate(unit * jnp.stack(gaps), _rounding(task, y0) + 0 * gaps[0], size, curved=curved)
    return error if guide.missed is None else with_gap(error, guide.missed * size)


def _grids(task: Task, events: Events | None) -> list[tuple[TimeGrid, Marks]]:
    equation, region = task.equation, task.region
    sizes = loudness(equation, region, region.interior_point(equation.geometry))
    return [
        first_grid(equation.horizon, task.dw, staggered_breaks(events, 1)),
        second_grid(equation.horizon, task.dw, staggered_breaks(events, 2), sizes),
    ]


def _in_one_loop(fn: Callable[[Any], Any], items: Any) -> list[Any]:
    stack = jax.lax.map(fn, jax.tree.map(lambda *a: jnp.stack(a), *items))
    return [jax.tree.map(operator.itemgetter(i), stack) for i in range(len(items))]


def _loop(task: Task, grid: TimeGrid) -> Loop:
    return Loop(grid.used is not None, task.on_cpu)


def _plain(task: Task) -> Task:
    return stop_gradient(dataclasses.replace(task, differentiating=False))  # type: ignore[no-any-return]


def _unit(sweep: Sweep) -> Array:
    size = jnp.abs(sweep.probes[1]).max()
    return jnp.where(size > 1e-30, size, 1)


def _rounding(task: Task, size: Array) -> Array:
    return np.finfo(size.dtype).eps * (8 + math.sqrt(task.steps)) * size


def _if_used(nodes: Node, values: Array) -> Array:
    return jnp.where(nodes.number <= nodes.last, values, 0)


def _failures(task: Task, nodes: Node, failed: Array) -> list[Status]:
    """Of X, and of R."""
    bad: Bool[Array, "2 nodes"] = ~jnp.isfinite(failed.T)
    times = jnp.min(jnp.where(bad, nodes.t, task.equation.horizon), 1)
    kinds = Failure.FORWARD, Failure.BACKWARD
    return [_failure(task, kind, bad[i].any(), times[i], 0) for i, kind in enumerate(kinds)]


def _failure(task: Task, kind: Failure, failed: Array, t: Array, flags: Any) -> Status:
    step = jnp.minimum((t / task.h).astype(jnp.int32), task.steps - 1)
    return Status(jnp.int32(kind) * failed, jnp.where(failed, step, -1), jnp.int32(flags))
