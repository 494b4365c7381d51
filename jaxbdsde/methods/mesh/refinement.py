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
from jaxbdsde.methods.mesh.solver import MeshSolver
from jaxbdsde.model.status import WarningFlag
from jaxbdsde.regression.splines import Splines
from jaxbdsde.scheme.events import timed
from jaxbdsde.scheme.generator import varies_in_time

# By dimension: the relative `error` at which a mesh is good enough, and the cells that may be tried. In two
# and three dimensions the last of them take some five seconds on two cores.
GOALS = {1: 3e-4, 2: 1.2e-3, 3: 3.5e-3}
_LADDERS = {1: (48, 96, 192, 384), 2: (26, 40), 3: (9, 11)}
_FURTHER = {1: (768,), 2: (60,), 3: (13,)}  # For a solve to a tolerance, which has a clock.
_ORDER = 4  # Of the error in the width of the cells, to guess how many will do.
_CHEAP = 1100  # Splines. Up to here a solve costs a small part of a compilation, so it pays to try things.
_PLACINGS = 4
_STRETCH, _MOST_STRETCH = 1.4, 6.0
_STATISTICS = 3  # They may have so many times the relative error of y0.
_ROUGHNESS = 0.02  # The error of the cells is below this share of `felt_roughness`.
_NOISY = 10  # Up to so many times the goal, the error of a problem with noise is put down to its dw.


class Trial(NamedTuple):
    """One solve, on the host. If it failed, its error is NaN."""

    solver: MeshSolver
    answer: float
    error: float
    estimate: Any  # An `ErrorEstimate` of NumPy's arrays.
    outcome: Any  # For the caller.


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
        self._placed_on, self._placing_pays, self._stretches = 0, False, True
        equation = self.task.equation
        # A part of the steps' error may come from what the solver chooses. It has so many tries at that.
        self._timings = 2 * ("drift" in equation.functions or bool(timed(equation)))

    def __call__(self, trial: Trial) -> tuple[Trial, WarningFlag]:
        """The best solve, and the source of most of its error."""
        while not self._is_good(trial):
            self._parts = self._split(trial)
            if (better := self._improved(trial, self._parts)) is None:
                break
            trial = better
        if trial.estimate.size > 0 and trial.estimate.rest.max() > trial.error / 2 and self.task.steps > 3:
            return trial, WarningFlag.ERROR_OF_ROUNDING
        of_steps = WarningFlag.ERROR_OF_NOISE if self.task.dw.shape[1] else WarningFlag.ERROR_OF_STEPS
        causes = WarningFlag.ERROR_OF_BASIS, WarningFlag.ERROR_OF_REGION, of_steps
        return trial, of_steps if self._is_good(trial) else causes[int(np.argmax(self._parts or 0))]

    def _improved(self, trial: Trial, parts: _Parts) -> Trial | None:
        goal, solver = self.goal(trial), trial.solver
        # On a mesh that is far too coarse, any change moves the result.
        rival = parts.cells / 4 if trial.error < trial.estimate.size / 3 else 2 * parts.cells
        if self._stretches and parts.region > max(goal, rival) and self._is_cheap(trial):
            if better := self._stretched(trial):
                return better
            self._stretches = False
        worth_placing = solver.free_knots and self._is_cheap(trial) and trial.error < 3 * trial.estimate.size
        if worth_placing and parts.cells > goal and self._placed_on != solver.basis.cells:
            self._placed_on = solver.basis.cells
            if (better := self._placed(trial)) is not trial:
                return better
        cells = self._more_cells(trial, parts.cells / goal) if parts.cells > goal else None
        finer = self._timings > 0 and parts.steps > goal * (_NOISY if self._noisy else 1)
        finer &= bool(cells) or self._is_cheap(trial)
        better = self.solve(_changed(solver, cells, finer)) if cells or finer else None
        if better is None or (np.isnan(better.error) and not (cells and np.isnan(trial.error))):
            return None
        if finer:
            self._timings = self._timings - 1 if better.error < trial.error / 2 else 0
            self._parts = parts._replace(steps=min(parts.steps, better.error / 2))
        return better if cells or better.error < trial.error else None

    def _size(self, trial: Trial, gaps: np.ndarray, statistics: np.ndarray) -> float:
        """Of gaps between two solves, as an error of y0."""
        error = np.max(error_from(gaps, self.task.region.kind != "point"))
        if not self.thorough:
            error = np.maximum(error, np.abs(statistics).max() * trial.answer / _STATISTICS)
        return float(np.nan_to_num(error, nan=np.inf, posinf=np.inf))

    def _is_good(self, trial: Trial) -> bool:
        estimate, goal = trial.estimate, self.goal(trial)
        if np.isnan(trial.error) or (estimate.size == 0 and trial.error > 0):
            return False
        if self._size(trial, estimate.gaps, estimate.evidence.statistics) <= max(goal, estimate.rest.max()):
            return True
        # With noise the error is seldom below the goal, and splitting it would double the cost of each solve.
        quiet = self._noisy and trial.error <= _NOISY * goal
        return quiet and _ROUGHNESS * placement.felt_roughness(estimate.evidence) <= goal

    def _is_cheap(self, trial: Trial) -> bool:
        return trial.solver.basis.size(self.task.equation.shapes.d) <= _CHEAP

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

    def _stretched(self, trial: Trial) -> Trial | None:
        stretch = np.asarray(trial.solver.tuning.stretch)
        if stretch * _STRETCH > _MOST_STRETCH:
            return None
        better = self.solve(_tuned(trial.solver, stretch=np.asarray(stretch * _STRETCH, stretch.dtype)))
        return None if better is None or np.isnan(better.error) else better

    def _placed(self, trial: Trial) -> Trial:
        """The indicator picks among the rounds: the least of their errors would be too small by chance."""
        latest, places = trial, np.asarray(trial.solver.tuning.places)
        errors = placement.cell_errors(trial.estimate.evidence, places)
        rounds = [(errors.sum(), trial)]
        for _ in range(_PLACINGS if np.isfinite(errors).all() else 0):
            places = placement.evened(errors, places)
            if (other := self.solve(_tuned(latest.solver, places=places))) is None or np.isnan(other.error):
                break
            latest, errors = other, placement.cell_errors(other.estimate.evidence, places)
            rounds += [(errors.sum(), latest)] * (latest.error < trial.error)
            if not errors.sum() < 2 * rounds[0][0] or (len(rounds) > 1 and self._is_good(latest)):
                break
        least, best = min(rounds, key=lambda pair: pair[0])
        self._placing_pays = least < rounds[0][0] / 2
        return best

    def _more_cells(self, trial: Trial, excess: float) -> int | None:
        """The fewest that promise to meet the goal, or the most."""
        solver, equation = trial.solver, self.task.equation
        d, cells, dtype = equation.shapes.d, solver.basis.cells, equation.horizon.dtype
        ladder = [*_LADDERS.get(d, ()), *_FURTHER.get(d, ()) * self.thorough]
        if d > 1 and not self.thorough and (varies_in_time(equation) or np.isnan(trial.error)):
            ladder = ladder[:-1]
        ladder = [
            n for n in ladder if n > 1.1 * cells and not rounding(n, dtype) * trial.answer > trial.error
        ]
        if not (solver.free_knots and ladder):
            return None
        if self._placing_pays and (ladder[0] + 3) ** d <= _CHEAP:  # It may well pay again.
            return ladder[0]
        return next((n for n in ladder if (n / cells) ** _ORDER >= excess), ladder[-1])


def _tuned(solver: MeshSolver, **changes: Any) -> MeshSolver:
    return dataclasses.replace(solver, tuning=dataclasses.replace(solver.tuning, **changes))


def _changed(solver: MeshSolver, cells: int | None, finer: bool) -> MeshSolver:
    tuning = solver.tuning
    if cells:
        solver = _tuned(solver, places=placement.subdivided(np.asarray(tuning.places), cells))
        solver = dataclasses.replace(solver, basis=Splines(cells + 1))
    if finer:
        return _tuned(
            solver, doublings=tuning.doublings + 2, breaks=4 * tuning.breaks, lenders=2 * tuning.lenders
        )
    return solver
