"""The solver along paths as a method: its defaults, and one run from the paths to the results."""

import dataclasses
import functools
import operator
from typing import Any, ClassVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxbdsde.jax_tools import draws
from jaxbdsde.jax_tools.compilation import Work
from jaxbdsde.jax_tools.derivatives import stop_gradient
from jaxbdsde.methods.base import CACHED_NUMBERS, ErrorEstimate, Footprint, Method, Run, Task
from jaxbdsde.methods.gaps import spread_of, with_gap
from jaxbdsde.methods.paths.backward import backward_step, zero_fit
from jaxbdsde.methods.paths.fits import MidpointFits, restored, stored
from jaxbdsde.methods.paths.forward import design_paths
from jaxbdsde.methods.paths.residuals import last_pass
from jaxbdsde.methods.paths.start import y0_and_z0
from jaxbdsde.methods.paths.time_grid import StaggeredTask, staggered_breaks
from jaxbdsde.model.equation import Equation
from jaxbdsde.model.status import Failure, WarningFlag, failed_at, flag, merge
from jaxbdsde.regression.base import BasisContext, Points
from jaxbdsde.regression.dense import DenseBasis
from jaxbdsde.scheme.events import BREAKS, Events, find_events, loudness, most_breaks
from jaxbdsde.scheme.time_grid import Marks, TimeGrid, alike, first_grid, second_grid, shared_times

_RUNS = 4  # The fewest whose spread gives a rough `stderr`: a 95% interval is 3.2 times that.
# A fit of p functions on n paths keeps about p / n of the variance of its targets. The last pass removes that
# error to first order, so on four of `experiments.high_dimensional_problems` half the paths changed little.
_PATHS_PER_FUNCTION, _FEWEST_PER_FUNCTION, _LEAST_PATHS = 8, 5, 1024


class PathsSolver(Method):
    """What `BridgeMilstein` becomes on any basis but `Splines`."""

    name: ClassVar[str] = "bridge-milstein"
    work: ClassVar[Work] = Work.SHORT_LOOPS

    basis: DenseBasis
    check: bool = eqx.field(static=True)

    def resolve(
        self, equation: Equation, context: BasisContext, paths: int | None
    ) -> tuple[Method, int, int]:
        basis = cast(DenseBasis, self.basis.resolve(context))
        paths = paths or max(_LEAST_PATHS, _PATHS_PER_FUNCTION * basis.size(context.d))
        return PathsSolver(basis, self.check), paths, _RUNS

    def footprint(self, equation: Equation, steps: int) -> Footprint:
        s, size = equation.shapes, self.basis.size(equation.shapes.d)
        fits = 4 * (1 + self.check) * (steps + 2 * most_breaks(equation, BREAKS)) * size * (s.k + 4)
        return Footprint(self.basis.footprint(s.d) + fits, 12 * s.d + 6 * s.k * (s.k + s.m) + 32, s.d)

    def block(self, equation: Equation) -> int:
        return max(256, min(CACHED_NUMBERS // 4 // (self.basis.size(equation.shapes.d) // 8 + 1), 16384))

    def run(self, task: Task, shared: Events | None, key: Array) -> Run:
        horizon = task.equation.horizon
        grid, marks = first_grid(horizon, task.dw, staggered_breaks(shared, 1))
        if not self.check:
            return _at_times(self._on_grid(task, grid, key), marks)
        sizes = loudness(task.equation, task.region, task.region.interior_point(task.equation.geometry))
        halved, its_marks = second_grid(horizon, task.dw, staggered_breaks(shared, 2), sizes)
        if task.staged or task.differentiating:  # Apart, the second is dropped unless the error is read.
            solver, plain, halved = stop_gradient(
                (self, dataclasses.replace(task, differentiating=False), halved)
            )
            both = [self._on_grid(task, grid, key), solver._on_grid(plain, halved, key)]
        else:  # One piece of compiled code serves both.
            grids = jax.tree.map(lambda *a: jnp.stack(a), *alike([grid, halved]))
            stack = jax.lax.map(lambda grid: self._on_grid(task, grid, key), grids)
            both = [jax.tree.map(operator.itemgetter(i), stack) for i in range(2)]
        first, second = _at_times(both[0], marks), _at_times(both[1], its_marks)
        error = _estimate(task, stop_gradient(first), second)
        error = error if shared is None else with_gap(error, shared.missed * error.size)
        return dataclasses.replace(
            first,
            estimate=error,
            second_fits=second.fits,
        )

    def share(self, task: Task, key: Array) -> Events | None:
        x0 = task.region.interior_point(task.equation.geometry)
        return find_events(task.equation, task.region, x0, task.steps, task.breaks)

    def _on_grid(self, plain: Task, grid: TimeGrid, key: Array) -> Run:
        """Its times are the edges of the grid's pieces."""
        task = StaggeredTask.of(plain, grid)
        equation, at_a_point = task.equation, task.region.kind == "point"
        forward_paths, starts = design_paths(task, key)

        def step(n: Array, x: Points, v_next: Any) -> tuple[Any, Any]:
            u, v = backward_step(task, self.basis, key, n, x, restored(v_next, equation))
            return stored(v), (stored((u, v)), ~v.is_finite())

        v, (fits, broken) = forward_paths.unwind(
            lambda v, n, x: task.if_used(n, functools.partial(step, n, x), v),
            stored(zero_fit(task, self.basis, key, starts)),
        )
        y0, z0 = y0_and_z0(task, restored(v, equation), draws.key_for(key, draws.Use.FIRST_STEP))
        found = last_pass(task, fits, key, self.check, stop_gradient(y0))

        few = task.sample.size < _FEWEST_PER_FUNCTION * self.basis.size(equation.shapes.d)
        status = merge(failed_at(Failure.BACKWARD, broken, flag(WarningFlag.FEW_PATHS, few)), found.status)
        # Y is a martingale but for what the driver and the noise add at the midpoints.
        added = jnp.cumsum(jnp.concatenate([jnp.zeros_like(y0)[None], found.changes]), 0)
        field = (
            None
            if at_a_point
            else MidpointFits(fits[1], jnp.arange(task.steps + 1), grid.lengths, grid.middles)
        )
        return Run(
            y0,
            z0,
            stop_gradient(y0) - added,
            found.exit_probability,
            found.mean_exit_time,
            status,
            found.residuals,
            field,
        )


def _at_times(run: Run, marks: Marks) -> Run:
    """At the times of the uniform grid."""
    step = jnp.where(run.status.ok, -1, jnp.sum(marks[1:] <= run.status.step, dtype=jnp.int32))
    fits = run.fits and dataclasses.replace(run.fits, pieces=jnp.asarray(marks))  # type: ignore[call-arg]
    return dataclasses.replace(
        run, mean_y=run.mean_y[marks], status=dataclasses.replace(run.status, step=step), fits=fits
    )


def _estimate(task: Task, first: Run, second: Run) -> ErrorEstimate:
    """The gaps hold sampling errors too, which pooling the runs makes smaller."""
    assert first.residuals is not None and second.residuals is not None
    ours = first.mean_y[shared_times(task.steps)] + first.residuals.correction[0]
    gaps, sizes = ours - second.mean_y - second.residuals.correction[0], jnp.abs(ours).max(1, keepdims=True)
    found, noises = [gaps[:1]], task.equation.shapes.l
    if noises:  # Where Y decays towards time 0, so does its error.
        found.append(spread_of(gaps * jnp.where(sizes > sizes[0], sizes[0] / sizes, 1), noises))
    # The correction is of first order in the misfit, and the estimate of the second is itself a rough one.
    rest = 2 * first.residuals.second_order + np.finfo(gaps.dtype).eps * (8 + task.steps**0.5) * sizes[0]
    size = sizes[0, 0] + jnp.abs(first.z0).max() * jnp.sqrt(task.equation.horizon)
    return ErrorEstimate(jnp.concatenate(found), rest, size)
