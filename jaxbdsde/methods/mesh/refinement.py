"""Better meshes, until the error is small or nothing helps. It runs on the host, between solves.

Each round splits the error by its source, and then makes the cheapest change that bears on it. A region that
reaches further and knots that follow the solution need no new compilation. More cells, substeps, lenders and
breaks do. The steps are the user's, and never change.
"""

import dataclasses
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxbdsde.methods.base import Task
from jaxbdsde.methods.gaps import error_from
from jaxbdsde.methods.mesh import placement
from jaxbdsde.methods.mesh.assumptions import rounding
from jaxbdsde.methods.mesh.course import is_rebuilt
from jaxbdsde.methods.mesh.quadrature import needs_finer_rule
from jaxbdsde.methods.mesh.roughness import cell_errors, felt_roughness
from jaxbdsde.methods.mesh.second import has_corners
from jaxbdsde.methods.mesh.solver import MeshSolver
from jaxbdsde.model.equation import Equation
from jaxbdsde.model.status import WarningFlag
from jaxbdsde.regression.splines import Splines
from jaxbdsde.scheme.events import timed
from jaxbdsde.scheme.generator import varies_in_time

# By dimension: the relative `error` at which a mesh is good enough, and the cells that may be tried. In two
# and three dimensions the last of them take some five seconds on two cores.
_GOALS = {1: 3.6e-4, 2: 1.4e-3, 3: 4.2e-3}
_LADDERS = {1: (48, 96, 192, 384), 2: (26, 40), 3: (9, 11)}
_FURTHER = {1: (768,), 2: (60,), 3: (13,)}  # For a solve to a tolerance, which has a clock.
# At an obstacle the error is only of second order, so that the gap to a coarser solve overstates it less.
_AT_OBSTACLES = 0.5
_ORDER = 4  # Of the error in the width of the cells, to guess how many will do.
# Up to so many splines, and entries of matrices over all the steps, a solve costs a small part of a
# compilation, so it pays to try things.
_CHEAP, _CHEAP_WORK = 1100, 2e8
_PLACINGS = 4
_STRETCH, _MOST_STRETCH = 1.4, 6.0
_LOST = 0.3  # The error, over the size of u, from which a result has not even its first digit.
_SURGE = 3.0  # A change by this factor is a large one.
_OF_ROUNDING = 3  # Gaps up to so many times the bound on rounding may be rounding, which more cells increase.
_STATISTICS = 3  # They may have so many times the relative error of y0.
# A bound on the error of the cells, over `felt_roughness`. On 16 problems with noise that was mostly 0.003.
_ROUGHNESS = 0.03
_NOISY = 10  # Up to so many times the goal, the error of a problem with noise is put down to its dw.
# With modes, dw leaves far more. Gaps up to this factor on the one that stands for it, 2.7 of its spreads,
# are put down to it; and the mesh need not hold more than this share of it.
_BY_CHANCE, _BESIDE_NOISE = 2.0, 0.1


class Trial(NamedTuple):
    """One solve, on the host. If it failed, its error is NaN."""

    solver: MeshSolver
    answer: float
    error: float
    estimate: Any  # An `ErrorEstimate` of NumPy's arrays.
    outcome: Any  # For the caller.

    @property
    def doubt(self) -> float:
        """The error, over the size of u."""
        return self.error / float(self.estimate.size) if self.estimate.size > 0 else np.inf

    @property
    def is_lost(self) -> bool:
        return not self.doubt < _LOST


class _Parts(NamedTuple):
    cells: float
    region: float
    steps: float


@dataclasses.dataclass
class Refinement:
    """The search for one task. A `thorough` one looks at y0 alone, and goes on to larger meshes."""

    task: Task
    solve: Callable[[MeshSolver], Trial | None]  # None if there is no time or memory for it.
    goal: Callable[[Trial], float]
    thorough: bool = False

    def __post_init__(self) -> None:
        self._noisy = self.task.dw.shape[1] > 0 and not self.thorough
        self._parts: _Parts | None = None  # The latest.
        self._tried: set[tuple[str, int]] = set()  # Changes, and the cells on which they were tried.
        self._placing_pays = False
        equation = self.task.equation
        self._has_modes = self._noisy and equation.has_modes
        # A part of the steps' error may come from what the solver chooses. It has so many tries at that.
        self._timings = 2 * ("drift" in equation.functions or bool(timed(equation)))
        # Here shorter pieces help, where more substeps of X would not.
        self._splits = equation.transports or (
            not equation.shapes.l
            and bool(
                equation.is_american
                or equation.motion
                or equation.reads("flux", "y")
                or equation.reads("flux", "t")
            )
        )
        self._timings = 0 if equation.endless else 2 if self._splits else self._timings

    def __call__(self, trial: Trial) -> tuple[Trial, WarningFlag]:
        """The best solve, and the source of most of its error."""
        self._first_cells = trial.solver.basis.cells if trial.solver.free_knots else 0
        earlier = []
        while not self.is_good(trial):
            self._parts = self._split(trial)
            if (better := self._improved(trial, self._parts)) is None:
                break
            earlier.append(trial)
            trial = better
        if needs_finer_rule(self.task):
            trial = _unless_spoilt(trial, earlier)
        if trial.estimate.size > 0 and trial.estimate.rest.max() > trial.error / 2 and self.task.steps > 3:
            return trial, WarningFlag.ERROR_OF_ROUNDING
        of_steps = WarningFlag.ERROR_OF_NOISE if self.task.dw.shape[1] else WarningFlag.ERROR_OF_STEPS
        causes = WarningFlag.ERROR_OF_BASIS, WarningFlag.ERROR_OF_REGION, of_steps
        return trial, of_steps if self.is_good(trial) else causes[int(np.argmax(self._parts or 0))]

    def _improved(self, trial: Trial, parts: _Parts) -> Trial | None:
        goal, solver = self.goal(trial), trial.solver
        if self._has_modes and np.isfinite(parts.steps):
            goal = max(goal, _BESIDE_NOISE * parts.steps)
        changes = [
            (self._stretched, parts.region > max(goal, parts.cells / 4)),
            (self._shrunk, trial.is_lost and trial.estimate.evidence.fades),
            (self._widened, trial.is_lost and trial.estimate.evidence.fades),
            # Transport carries u past any knots that would follow it.
            (self._placed, solver.free_knots and parts.cells > goal and not self.task.equation.transports),
        ]
        for change, is_called_for in changes if self._is_cheap(trial) else ():
            if is_called_for and (tried := (change.__name__, solver.basis.cells)) not in self._tried:
                better = change(trial)
                if better is None or change != self._stretched:
                    self._tried.add(tried)
                if better is not None:
                    return better
        # A wider region that these cells could not bear needs more of them too.
        of_mesh = max(parts.cells, parts.region if self._is_cheap(trial) else 0)
        least = max(goal, _OF_ROUNDING * trial.estimate.rest.max()) if self.thorough else goal
        cells = self._more_cells(trial, of_mesh / least if least else np.inf) if of_mesh > least else None
        excess = parts.steps / (goal * (_NOISY if self._noisy else 1)) if goal else np.inf
        finer = self._timings > 0 and excess > 1 and bool(cells or self._is_cheap(trial))
        finer &= not (trial.is_lost and parts.cells > parts.steps)
        better = (
            self.solve(_changed(solver, cells, excess if finer else None, self._splits))
            if cells or finer
            else None
        )
        if better is None or (np.isnan(better.error) and not (cells and np.isnan(trial.error))):
            return None
        if finer:
            self._timings = self._timings - 1 if better.error < trial.error / 2 else 0
        if cells:  # What was measured on a mesh that was lost says nothing of the next.
            self._parts = (
                _Parts(0, 0, 0) if trial.is_lost else parts._replace(steps=0 if finer else parts.steps)
            )
        return better if cells or better.error < trial.error else None

    def _size(self, trial: Trial, gaps: np.ndarray, statistics: np.ndarray) -> float:
        """Of gaps between two solves, as an error of y0."""
        error = np.max(error_from(gaps, self.task.region.kind != "point"))
        if not self.thorough:
            error = np.maximum(error, np.abs(statistics).max() * trial.answer / _STATISTICS)
        return float(np.nan_to_num(error, nan=np.inf, posinf=np.inf))

    def is_good(self, trial: Trial) -> bool:
        estimate, goal = trial.estimate, self.goal(trial)
        if np.isnan(trial.error) or (estimate.size == 0 and trial.error > 0):
            return False
        if self._size(trial, estimate.gaps, estimate.evidence.statistics) <= max(goal, estimate.rest.max()):
            return True
        if self._has_modes and np.all(np.abs(estimate.gaps) <= _BY_CHANCE * estimate.evidence.noise):
            return bool(trial.error < _LOST * np.abs(estimate.evidence.us).max())
        # With noise the error is seldom below the goal, and splitting it would double the cost of each solve.
        quiet = self._noisy and trial.error <= _NOISY * goal
        is_rough = self._has_modes and estimate.evidence.noise.max() > goal  # On any mesh.
        return quiet and (is_rough or _ROUGHNESS * felt_roughness(estimate.evidence) <= goal)

    def _is_cheap(self, trial: Trial) -> bool:
        return self._would_be_cheap(trial.solver.basis.cells)

    def _would_be_cheap(self, cells: int) -> bool:
        equation = self.task.equation
        size = (cells + 3) ** equation.shapes.d
        # On a line the products with the values at the points are the largest. Borrowing costs about as much.
        work = self.task.steps * size**2 * (3 if equation.shapes.d == 1 or varies_in_time(equation) else 1)
        work *= size / 20 if is_rebuilt(equation) else 1  # Then each step has an inverse to find.
        return (size <= _CHEAP and work <= _CHEAP_WORK) or cells == self._first_cells

    def _split(self, trial: Trial) -> _Parts:
        """Giving the first solve the second's knots, and then its region, leaves only the steps to differ."""
        estimate = trial.estimate
        if np.isnan(trial.error):
            return _Parts(np.inf, 0, 0)
        if estimate.size == 0:
            return _Parts(0, np.inf, 0)
        found = [(estimate.gaps, estimate.evidence.statistics)]
        if self._parts is not None and not self._is_cheap(trial):  # The other parts are as they were.
            return self._parts._replace(cells=max(self._size(trial, *found[0]) - sum(self._parts[1:]), 0))
        other = None
        for swaps in ([True, False], [True, True])[: 1 + bool(estimate.evidence.fades)]:
            other = self.solve(_tuned(trial.solver, swaps=np.array(swaps)))
            found.append((other.estimate.gaps, other.estimate.evidence.statistics) if other else found[-1])
        found += [found[-1]] * (3 - len(found)) + [(np.zeros(1), np.zeros(1))]
        with np.errstate(invalid="ignore", over="ignore"):
            parts = _Parts(
                *(self._size(trial, a[0] - b[0], a[1] - b[1]) for a, b in itertools.pairwise(found))
            )
        if np.isinf(parts.cells):  # A second solve failed, on its mesh or on its steps.
            return _Parts(0, 0, np.inf) if other and not np.isnan(other.error) else _Parts(np.inf, 0, 0)
        return parts

    def _reaching(self, trial: Trial, factor: float) -> Trial | None:
        stretch = np.asarray(trial.solver.tuning.stretch)
        if stretch * factor > _MOST_STRETCH:
            return None
        other = self.solve(_tuned(trial.solver, stretch=np.asarray(stretch * factor, stretch.dtype)))
        return None if other is None or np.isnan(other.error) else other

    def _stretched(self, trial: Trial) -> Trial | None:
        """A wider region has wider cells. It is kept if the error bears that, or the answer was cut off."""
        other = self._reaching(trial, _STRETCH)
        if other is None or trial.estimate.size == 0:
            return other
        if trial.is_lost:  # Then any change moves the result.
            return (
                other
                if other.doubt < trial.doubt / 2 or trial.answer * _SURGE < other.answer < np.inf
                else None
            )
        return other if other.doubt < min(_SURGE * trial.doubt, _LOST) else None

    def _widened(self, trial: Trial) -> Trial | None:
        """Data that begin at the very edge of the mesh look like an error of its cells."""
        other = self._reaching(trial, _STRETCH)
        return other if other and (not other.is_lost or other.doubt < min(trial.doubt, 2) / 2) else None

    def _shrunk(self, trial: Trial) -> Trial | None:
        """Where X has heavy tails, the data out there can be so large that their misfit swamps all else.

        A region that has lost sight of the large data might agree with itself on a wrong answer.
        """
        for other in filter(None, (self._reaching(trial, _STRETCH**-power) for power in (1, 2, 3))):
            if not other.is_lost and np.abs(other.estimate.evidence.us).max() > _SURGE * other.estimate.size:
                return other
        return None

    def _placed(self, trial: Trial) -> Trial | None:
        """The indicator picks among the rounds: the least of their errors would be too small by chance."""
        latest, places = trial, np.asarray(trial.solver.tuning.places)
        errors = cell_errors(trial.estimate.evidence, places)
        rounds, corners = [(errors.sum(), trial)], has_corners(self.task.equation)
        for _ in range(_PLACINGS if np.isfinite(errors).all() else 0):
            places = placement.evened(errors, places, corners)
            if (other := self.solve(_tuned(latest.solver, places=places))) is None or np.isnan(other.error):
                break
            latest, errors = other, cell_errors(other.estimate.evidence, places)
            rounds += [(errors.sum(), latest)] * (corners or latest.error < trial.error)
            if not errors.sum() < 2 * rounds[0][0] or (len(rounds) > 1 and self.is_good(latest)):
                break
        least, best = min(rounds, key=lambda pair: pair[0])
        if best is trial or best.is_lost:
            return None
        self._placing_pays = least < 0.8 * rounds[0][0]
        return best

    def _more_cells(self, trial: Trial, excess: float) -> int | None:
        """The fewest that promise to meet the goal, or the most."""
        solver, equation = trial.solver, self.task.equation
        d, cells, dtype = equation.shapes.d, solver.basis.cells, equation.horizon.dtype
        ladder = [*_LADDERS.get(d, ()), *_FURTHER.get(d, ()) * self.thorough]
        if d > 1 and not self.thorough and (varies_in_time(equation) or np.isnan(trial.error)):
            ladder = ladder[:-1]
        if is_rebuilt(equation) and not self.thorough:
            ladder = ladder[:-1] if d != 2 else ladder[:1]
        ladder = [
            n
            for n in ladder
            if n > 1.1 * cells and not rounding(n, dtype, equation) * trial.answer > trial.error
        ]
        if not (solver.free_knots and ladder):
            return None
        if self._placing_pays and self._would_be_cheap(ladder[0]):  # It may well pay again.
            return ladder[0]
        return next((n for n in ladder if (n / cells) ** _ORDER >= excess), ladder[-1])


def goal_of(equation: Equation) -> float:
    """The relative `error` at which a mesh is good enough."""
    d = equation.shapes.d
    return _GOALS.get(d, _GOALS[3]) * (_AT_OBSTACLES if equation.is_american and not equation.shapes.l else 1)


def _unless_spoilt(last: Trial, earlier: list[Trial]) -> Trial:
    """Cells that close in on a jump get so narrow that rounding spoils them. Then an earlier mesh is better.

    It has to be clearly so, and to agree with the last, which may have found what it missed.
    """
    better = [t for t in earlier if t.error < last.error / 2 and abs(t.answer - last.answer) < last.error]
    return min(better, key=lambda t: t.error) if better and not last.is_lost else last


def _tuned(solver: MeshSolver, **changes: Any) -> MeshSolver:
    return dataclasses.replace(solver, tuning=dataclasses.replace(solver.tuning, **changes))


def _changed(solver: MeshSolver, cells: int | None, excess: float | None, splits: bool) -> MeshSolver:
    """`excess` is the factor by which the error of the substeps, which is of third order, has to fall."""
    tuning = solver.tuning
    if cells:
        solver = _tuned(solver, places=placement.subdivided(np.asarray(tuning.places), cells))
        solver = dataclasses.replace(solver, basis=Splines(cells + 1))
    if excess and splits:
        return _tuned(solver, splits=tuning.splits * (4 if excess > 2 else 2), breaks=2 * tuning.breaks)
    if excess:
        more = int(np.clip(np.ceil(np.log2(excess) / 3), 1, 4))
        return _tuned(
            solver, doublings=tuning.doublings + more, breaks=4 * tuning.breaks, lenders=2 * tuning.lenders
        )
    return solver
