"""How many paths and steps each part of the solver takes, and how much memory they need."""

import math
from typing import Any

from jaxbdsde.jax_tools.smoothing import kink_shapes
from jaxbdsde.methods.base import Footprint, Task
from jaxbdsde.model.equation import Equation
from jaxbdsde.model.geometry import Walls
from jaxbdsde.regression.adaptive import FULL_RANK, Adaptive
from jaxbdsde.regression.base import BasisContext
from jaxbdsde.scheme.events import BREAKS, most_breaks

RUNS = 8  # At a point. Student's quantile is then within a fifth of the normal one.
_FIELD_RUNS = 4  # Each makes a fit of its own. They are the fewest whose spread gives a rough `stderr`.
_PATHS_PER_FUNCTION = 8  # A fit of p functions on n paths keeps about p / n of the variance of its targets.
_COSTLY = 100  # The `_cost` from which a CPU takes fewer paths at once.
# Paths times their cost, over all the runs. In the model of `experiments.gpu`, an H100 then moves data for
# longer than it waits.
_ACCELERATOR_WORK = 2**25
# Rounds of paths go on until the relative standard error is below this. With noise, `dw` itself leaves more.
_GOAL, _GOAL_WITH_NOISE = 7e-4, 2e-3
_SLOPE_GOAL = 0.017  # And until the largest sampling error in z0 is about this share of z0's largest part.
# A fit has these, and an eighth of the user's. Its error in time counts only by its square, so in the end the
# root of the user's will do.
_FIT_STEPS = 24
_FOR_BOUNDS = 4  # With an obstacle, the error of the fit counts in full. It has so many times the paths.
_PER_WALL, _MOST_COORDINATES = 64, 2**20


def default_runs(context: BasisContext) -> int:
    return _FIELD_RUNS if context.field else RUNS


def default_paths(equation: Equation, basis: Any, context: BasisContext) -> int:
    least, cost = _least(equation, basis), _cost(equation, basis)
    if context.field:
        return 2 * least
    paths = 512 if cost > _COSTLY else 1024
    wide = 0 if context.on_cpu or context.batched else _ACCELERATOR_WORK / RUNS / cost
    return 2 ** math.ceil(math.log2(max(paths, least / 2, wide / 1.4)))


def most_rounds(task: Task, basis: Any) -> int:
    """An accelerator has so many paths in one round that it takes no second."""
    if not task.free_paths or not task.on_cpu:
        return 1
    return 4 if _cost(task.equation, basis) > _COSTLY else 16


def goal(equation: Equation) -> float:
    return _GOAL_WITH_NOISE if equation.shapes.l else _GOAL


def slope_goal(equation: Equation) -> float:
    """For the standard error of a component of z0. The largest of m normal errors is near sqrt(2 log 2m)."""
    return _SLOPE_GOAL / math.sqrt(2 * math.log(2 * equation.shapes.m))


def fit_paths(equation: Equation, basis: Any, paths: int) -> int:
    """They grow with those of the pass, so that z0 converges."""
    least = _least(equation, basis) * (_FOR_BOUNDS if "obstacle" in equation.functions else 1)
    least = max(least, _for_walls(equation) if isinstance(basis, Adaptive) else 0)
    return paths if 2 * paths < _least(equation, basis) else max(least, 32 * round(math.sqrt(paths) / 2))


def fit_steps(equation: Equation, basis: Any, steps: int) -> int:
    """Next to a boundary, u changes fast just before the horizon. A richer basis also gets more."""
    if "obstacle" in equation.functions:  # The upper bound is only as good as the hedge at each step.
        return steps
    richness = (isinstance(basis, Adaptive) and basis.richness) or 1
    least = round(_FIT_STEPS * (2 if equation.geometry.parts and equation.reads_z else 1) * richness)
    return least + min(steps // 8, math.isqrt(2 * steps))


def law_paths(equation: Equation, paths: int) -> int:
    """Those that follow no control, for the statistics, where the others do."""
    return -(-paths // (4 if equation.geometry.parts else 8)) if equation.reads_z else 0


def window(paths: int) -> float:
    """The share of the horizon over which dB counts for z0. It trades bias for variance."""
    return 3 * paths**-0.25


def block(equation: Equation, basis: Any) -> int:
    """A power of two, and room for the `law_paths`."""
    return 640 if _cost(equation, basis) > _COSTLY else 1280


def footprint(equation: Equation, basis: Any, steps: int, paths: int | None) -> Footprint:
    """`paths` are those of a run at a point, and None for a field."""
    s, size = equation.shapes, 3 * basis.size(equation.shapes.d)
    nodes = (steps if paths is None else fit_steps(equation, basis, steps)) + 2 * most_breaks(
        equation, BREAKS
    )
    sigma = math.prod(equation.functions["diffusion"].code.shape)
    fits = basis.footprint(s.d) + 4 * nodes * (size * (s.k + 4) + (2 * min(s.d, FULL_RANK) + 64 * s.k) * s.d)
    per_path = 24 * s.k * (s.d + s.m) + 6 * (size + sigma)
    if paths is None:
        return Footprint(fits, per_path, s.d)
    return Footprint(fits + fit_paths(equation, basis, paths) * (per_path + nodes * s.d), 1, 0)


def _least(equation: Equation, basis: Any) -> int:
    """For a fit. A boundary doubles the default basis, and few points lie next to a kink."""
    twice = isinstance(basis, Adaptive) and bool(
        equation.geometry.parts or equation.watched or kink_shapes(equation.functions["terminal"])
    )
    return 512 * -(-_PATHS_PER_FUNCTION * basis.size(equation.shapes.d) * (1 + twice) // 512)


def _for_walls(equation: Equation) -> int:
    """Paths of a fit. Where walls are level, z0 comes from the few that get near each."""
    if not equation.has_level_boundary:
        return 0
    walls = sum(len(part.bound) for part in equation.geometry.exits.parts if isinstance(part, Walls))
    return 512 * round(min(_PER_WALL * walls, _MOST_COORDINATES / equation.shapes.d) / 512)


def _cost(equation: Equation, basis: Any) -> float:
    """Of one step of one path, in units of the work for one coordinate."""
    d, sigma = equation.shapes.d, math.prod(equation.functions["diffusion"].code.shape)
    return float(d * (3 if equation.geometry.parts else 1) + sigma / 8 + basis.size(d) / 3)
