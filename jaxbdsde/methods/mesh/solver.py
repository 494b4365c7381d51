"""The mesh solver as a method: its defaults, and one solve from the knots to the results."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxbdsde.jax_tools import sines
from jaxbdsde.jax_tools.compilation import Work
from jaxbdsde.jax_tools.derivatives import stop_gradient, tangent_only
from jaxbdsde.jax_tools.fusion import total
from jaxbdsde.methods.base import Footprint, Method, Run, Task
from jaxbdsde.methods.gaps import with_gap
from jaxbdsde.methods.mesh import obstacle, transport
from jaxbdsde.methods.mesh.attainment import dies_on_cut, may_die_on_cut
from jaxbdsde.methods.mesh.details import unseen
from jaxbdsde.methods.mesh.estimate import estimate
from jaxbdsde.methods.mesh.forms import OVERLAP
from jaxbdsde.methods.mesh.history import SplineHistory
from jaxbdsde.methods.mesh.knots import MeshBox, mesh_boxes
from jaxbdsde.methods.mesh.quadrature import gap_of_jumps
from jaxbdsde.methods.mesh.roughness import cell_errors
from jaxbdsde.methods.mesh.second import has_corners, other_places, probe_points
from jaxbdsde.methods.mesh.space import SplineSpace, points_per_cell
from jaxbdsde.methods.mesh.stacks import all_spaces, all_sweeps, stacked_boxes, unstacked
from jaxbdsde.methods.mesh.steady import steady_sweep
from jaxbdsde.methods.mesh.steady_knots import steady_boxes
from jaxbdsde.methods.mesh.steps import STORED, is_dense
from jaxbdsde.methods.mesh.sweep import Sweep, sweep
from jaxbdsde.methods.mesh.tuning import Tuning
from jaxbdsde.model import checks
from jaxbdsde.model.dates import has_dates
from jaxbdsde.model.diffusion import times_sigma
from jaxbdsde.model.equation import EXTENSIONS, Equation
from jaxbdsde.model.geometry import Point
from jaxbdsde.model.status import Failure, Status
from jaxbdsde.regression.base import BasisContext
from jaxbdsde.regression.splines import Splines
from jaxbdsde.scheme.events import BREAKS, Events, find_events, loudness, most_breaks, timed
from jaxbdsde.scheme.generator import varies_in_time
from jaxbdsde.scheme.time_grid import Marks, TimeGrid, first_grid, second_grid, subdivided

_RUNS = 4  # They are all the same.
# At a corner all the meshes can agree by chance. On an L-shaped domain, on 16 to 40 cells that were even or
# graded, the error was 2 to 80 times the sum of `cell_errors`, and mostly below 10 times.
_AT_CORNERS = 6.0
# Where the diffusion dies on a curved exit, the error falls only as the cells' width, or slower. In balls and
# simplices it was up to 6 times that sum for each cell along an axis.
_AT_DYING_FACES = 5.0
_MOST_SPLITS = 8  # Of a field's step. Each is stored, so this bounds the memory.
_AMERICAN_STEPS = 200  # On ordinary puts, their error is then about that of the default cells.
_FOR_DERIVATIVES = 4  # Those feel to first order how far the edge of the contact lags.
# Cells, by dimension. Each derivative in x costs a power of their width.
_FOR_SECOND_DERIVATIVES = {1: 96, 2: 28, 3: 9}
_FOR_AMERICAN_VOLGA = 144  # On 30 random contracts, these left a third of the error of 96.
_GRADED_CELLS = 48  # Where they close in on x0, so many hold y0 to about 1e-4 of the noise's size.
_MOST_CELLS = 256  # By default. With many more, rounding in float32 outweighs what they gain.


class GalerkinMilstein(Method):
    """The mesh solver: Galerkin's method on cubic splines for X and its exits, Milstein's step for f and g.

    It is of first order in the noise, of second without it, and draws no random number. The default method
    becomes this one up to three dimensions.

    Args:
        basis: The splines. By default their knots depend on the dimension and on the noise.
        check: Whether to estimate the error, by a second solve, and to refine the mesh where that is large.
    """

    name: ClassVar[str] = "galerkin-milstein"
    samples: ClassVar[bool] = False

    basis: Splines
    check: bool = eqx.field(static=True)

    def __init__(self, basis: Splines | None = None, check: bool = True) -> None:
        if not isinstance(basis, Splines | None):
            raise TypeError(f"the `basis` of `GalerkinMilstein` must be Splines(...), got {basis!r}")
        self.basis, self.check = basis or Splines(), checks.boolean("check", check)

    def resolve(
        self, equation: Equation, context: BasisContext, paths: int | None
    ) -> tuple[Method, int, int]:
        cells, splits = _default_cells(equation, context), _default_splits(equation, context)
        basis = Splines(self.basis.knots or cells + 1).resolve(context)
        tuning = Tuning.first(
            context.d,
            basis.cells,
            context.dtype,
            splits,
            transport.reach(context.transport * context.wandering),
        )
        return MeshSolver(basis, tuning, self.check, self.basis.knots is None).resolve(
            equation, context, paths
        )


class _Layout(NamedTuple):
    """Lists hold the first solve's, and then those of the solves that check it."""

    x0: Point  # Inside the domain.
    events: Events | None
    grids: list[TimeGrid]
    marks: list[Marks]
    boxes: list[MeshBox]  # In stacks.
    probes: Float[Array, "d probes"] | None


class MeshSolver(Method):
    """What `GalerkinMilstein` becomes for one problem."""

    name: ClassVar[str] = GalerkinMilstein.name
    work: ClassVar[Work] = Work.SMALL_ARRAYS
    implements: ClassVar[tuple[str, ...]] = EXTENSIONS
    samples: ClassVar[bool] = False

    basis: Splines
    tuning: Tuning
    check: bool = eqx.field(static=True)
    free_knots: bool = eqx.field(static=True)  # Whether the user left their number open.

    def resolve(
        self, equation: Equation, context: BasisContext, paths: int | None
    ) -> tuple[Method, int, int]:
        return self, paths or self._points(equation), _RUNS

    def splits(self, increments: int, field: bool) -> int:
        """Next to a wall, u feels what W does within a step. So a field uses more of what `dw` tells."""
        return max(n for n in range(1, _MOST_SPLITS + 1) if increments % n == 0) if field else 1

    def footprint(self, equation: Equation, steps: int) -> Footprint:
        s, n, cells = equation.shapes, self.basis.size(equation.shapes.d), self.basis.cells
        pieces = (steps + most_breaks(equation, BREAKS * self.tuning.breaks)) * self.tuning.splits
        kept = min(pieces, self.tuning.lenders) * (varies_in_time(equation) or has_dates(equation))
        matrices = (
            10 * n**2 + min(4 * kept * n**2, 4 * STORED)
            if is_dense(s.d, n)
            else (10 + 3 * kept) * OVERLAP * n**2 // (cells + 3)
        )
        matrices = (6 + 4 * s.k**2) * n**2 if equation.endless else matrices
        cut = 6 * 12 * s.d * cells ** (s.d - 1) * n * equation.geometry.is_curved
        on_grid = 8 * self._points(equation) * (s.k * (s.d + s.l + s.k) + 16)
        return Footprint(matrices + cut + on_grid + (1 + self.check) * (3 * s.k + 2) * pieces * n, 0, 0)

    def stages(self, task: Task) -> list[tuple[Work, Callable[..., Any]]]:
        results = Work.NOTHING, lambda task, layout, *rest: self._results(task, layout, rest[-1])
        d = task.equation.shapes.d
        if d == 1:
            return [(self.work, self._layout), (self.work, self._sweeps), results]
        # The more dimensions, the longer the steps take, and the less slow code before them shows.
        return [
            (self.work if d == 2 or (task.breaks and timed(task.equation)) else Work.NOTHING, self._layout),
            (Work.NOTHING, lambda task, layout: all_spaces(task, layout.x0, layout.boxes)),
            (self.work, self._sweeps),
            results,
        ]

    def run(self, task: Task, shared: None, key: Array) -> Run:
        cells = _FOR_SECOND_DERIVATIVES.get(task.equation.shapes.d, 0)
        cells = _FOR_AMERICAN_VOLGA if obstacle.is_refined(task.equation) else cells
        if task.order < 2 or task.region.kind != "point" or not self.free_knots or self.basis.cells >= cells:
            return self._run(task)
        run = self._run(stop_gradient(dataclasses.replace(task, differentiating=False)))
        wanted, given = (np.linspace(0, 1, n + 1, dtype=task.dw.dtype) for n in (cells, self.basis.cells))
        places = jax.vmap(functools.partial(jnp.interp, wanted, given))(self.tuning.places)
        finer = MeshSolver(Splines(cells + 1), dataclasses.replace(self.tuning, places=places), False, False)
        other = finer._run(task)
        return dataclasses.replace(
            run, y0=run.y0 + tangent_only(other.y0), z0=run.z0 + tangent_only(other.z0)
        )

    def _run(self, task: Task) -> Run:
        solver = self
        if task.differentiating and task.region.kind == "point" and obstacle.is_refined(task.equation):
            splits = max(self.tuning.splits, -(-_FOR_DERIVATIVES * _AMERICAN_STEPS // task.steps))
            solver = dataclasses.replace(self, tuning=dataclasses.replace(self.tuning, splits=splits))
        found: list[Any] = []
        for _, stage in solver.stages(task):
            found.append(stage(task, *found))
        return found[-1]  # type: ignore[no-any-return]

    def _layout(self, task: Task) -> _Layout:
        equation, region, tuning = task.equation, task.region, self.tuning
        x0 = region.interior_point(equation.geometry)
        places = [jnp.asarray(tuning.places)]
        places += other_places(places[0], equation) if self.check else []
        events = find_events(equation, region, x0, task.steps, task.breaks * tuning.breaks)
        grids = [first_grid(equation.horizon, task.dw, events and events.breaks())]
        if equation.endless:
            grids *= 1 + self.check
            boxes = steady_boxes(equation, region, x0, places, tuning.stretch)
        else:
            boxes = mesh_boxes(equation, region, x0, grids[0][0], places, tuning.stretch, task.order > 1)
            if self.check:
                breaks = events and events.breaks(2)
                grids.append(second_grid(equation.horizon, task.dw, breaks, loudness(equation, region, x0)))
            grids = [subdivided(*pair, tuning.splits) for pair in grids]
        probes = probe_points(task, boxes[0], x0) if self.check else None
        boxes = [_swapped(tuning.swaps, box, boxes[1]) for box in boxes] if self.check else boxes
        return _Layout(
            x0,
            events,
            [grid for grid, _ in grids],
            [marks for _, marks in grids],
            stacked_boxes(task, boxes),
            probes,
        )

    def _sweeps(self, task: Task, layout: _Layout, spaces: list[SplineSpace] | None = None) -> list[Sweep]:
        task = dataclasses.replace(task, equation=_vectorised(task.equation))

        def solve(task: Task, x0: Point, space: SplineSpace, grid: TimeGrid) -> Sweep:
            equation = task.equation
            found = (steady_sweep if equation.endless else sweep)(
                task, x0, space, grid, self.tuning, layout.probes
            )
            if not (self.check and space.cut and len(x0) > 1 and may_die_on_cut(equation)):
                return found
            dies = dies_on_cut(equation, equation.horizon / 2, equation.horizon, space.cut)
            return found._replace(is_singular=jnp.max(dies.astype(x0.dtype)))

        return all_sweeps(solve, task, layout.x0, spaces or layout.boxes, layout.grids)

    def _results(self, task: Task, layout: _Layout, sweeps: list[Sweep]) -> Run:
        (x0, events, grids, marks, boxes, _), (found, *checks) = layout, unstacked(sweeps)
        box = jax.tree.map(lambda a: a[0], boxes[0])
        y0, laws, us = found.at_start[:, 0], found.laws, found.us[marks[0]]
        z0 = times_sigma(task.equation.sigma(jnp.zeros_like(task.h), x0), found.at_start[:, 1:])
        mean_y = stop_gradient(y0) - laws.added[marks[0]]  # Y is a martingale but for what f and g add.
        status = _status(y0, us, box.hit_undefined, box.with_own_flags(found.flags))
        if found.failure is not None:
            status = Status(
                jnp.maximum(found.failure, status.code), jnp.maximum(status.step, 0), status.concerns
            )
        error = fits = second_fits = None
        if checks:
            error = estimate(*stop_gradient((task, x0, box, grids[0], found, checks)), *marks)
            error = error if events is None else with_gap(error, events.missed * error.size)
            if (has_corners(task.equation) or found.is_singular is not None) and self.basis.cells > 2:
                factor: Any = _AT_CORNERS * has_corners(task.equation)
                if found.is_singular is not None:
                    factor += _AT_DYING_FACES * self.basis.cells * found.is_singular
                of_cells = factor * cell_errors(error.evidence, self.tuning.places, jnp).sum()
                of_cells = jnp.where(factor > 0, of_cells, 0)
                error = with_gap(error, jnp.where(self.tuning.swaps[0], 0, of_cells))
            if found.missed is not None:
                missed = gap_of_jumps(task.equation, [s.missed for s in (found, *checks)])
                error = with_gap(error, jnp.where(self.tuning.swaps[0], 0, missed))
            if (lost := unseen(*stop_gradient((task.equation, box.knots, x0, error.size)))) is not None:
                error = with_gap(error, jnp.where(self.tuning.swaps[0], 0, lost))
                error = dataclasses.replace(error, size=jnp.maximum(error.size, lost))
        if task.region.kind != "point":
            fits = SplineHistory.of(task.equation, found, grids[0], marks[0])
            second_fits = SplineHistory.of(task.equation, checks[0], grids[1], marks[1]) if checks else None
        return Run(
            y0, z0, mean_y, laws.exit_probability, laws.mean_exit_time, status, None, fits, error, second_fits
        )

    def _points(self, equation: Equation) -> int:
        return int(
            (points_per_cell(equation.geometry, self.basis.cells) * self.basis.cells) ** equation.shapes.d
        )


def _swapped(swaps: Array | np.ndarray, box: MeshBox, second: MeshBox) -> MeshBox:
    def chosen(which: int, own: Array, other: Array) -> Array:
        return jnp.where(swaps[which], other, own) if own.shape == other.shape else own

    recipe, theirs = box.recipe, second.recipe
    if recipe and theirs:
        recipe = recipe._replace(
            places=chosen(0, recipe.places, theirs.places), fading=chosen(1, recipe.fading, theirs.fading)
        )
    return box._replace(
        knots=chosen(0, box.knots, second.knots),
        unfaded=chosen(1, box.unfaded, second.unfaded),
        halts=chosen(1, box.halts, second.halts),
        recipe=recipe,
    )


def _default_splits(equation: Equation, context: BasisContext) -> int:
    """Just before the horizon, the edge of an obstacle's contact moves as the root of the time."""
    if equation.transports:
        return transport.parts(context.transport, context.d, context.steps)
    return -(-_AMERICAN_STEPS // context.steps) if obstacle.is_refined(equation) else 1


def _default_cells(equation: Equation, context: BasisContext) -> int:
    """Chosen on the shipped configs, whose errors `python -m experiments accuracy` measures.

    With noise, the error from what `dw` leaves unknown is far above that of these cells. A field needs
    more, since u at a point is less accurate than its mean under the law of X.
    """
    if context.d == 1:
        usual = 96 if context.field or equation.is_american else 16 if equation.shapes.l else 48
        modes = equation.shapes.l * equation.reads("noise", "x")  # Each may be a wave of its own.
        waves = min(3 * modes, _GRADED_CELLS) if equation.has_modes and not context.field else 2 * modes
        moved = 16 * math.ceil(transport.reach(context.transport)) * equation.transports
        return min(max(usual, waves, moved), _MOST_CELLS)
    if context.d == 2:
        return 24 if context.field or equation.transports else 16
    if context.d == 3:
        return 6 if equation.shapes.l and not context.field else 7
    return 4


def _vectorised(equation: Equation) -> Equation:
    """With faster sines in what is read in every step, or in three dimensions at 10^5 points."""
    d, moving = equation.shapes.d, equation.reads("boundary", "t")
    names = {"driver", "noise", *["boundary"] * (d >= 2 and moving), *["terminal"] * (d >= 3)}
    names &= set(equation.functions)
    faster = {
        name: equation.functions[name].replacing({"sin": sines.sin, "cos": sines.cos}) for name in names
    }
    return dataclasses.replace(equation, functions=equation.functions | faster)


def _status(y0: Array, us: Array, hit_undefined: Array, flags: Array) -> Status:
    """Every coefficient feeds y0, so one that is not finite spoils it."""
    broken = ~jnp.isfinite(y0).all()
    code = jnp.where(hit_undefined, int(Failure.FORWARD), jnp.where(broken, int(Failure.BACKWARD), 0))
    finite = jnp.isfinite(total(us[..., 0]))
    last = jnp.where(finite[-1], jnp.maximum(jnp.argmax(finite) - 1, 0), len(us) - 2)
    step = jnp.where(hit_undefined, 0, jnp.where(broken, last, -1))
    return Status(*(a.astype(jnp.int32) for a in (code, step, flags)))
