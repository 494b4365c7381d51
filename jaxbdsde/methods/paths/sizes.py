"""How many paths the solver takes by default, and how much memory they need."""

import math
import os
from typing import Any

from jaxbdsde.methods.base import Footprint
from jaxbdsde.model.equation import Equation
from jaxbdsde.regression.base import BasisContext

FEWEST_PER_FUNCTION = 5
_PATHS_PER_FUNCTION = 8
E_=lambda n,v: float(os.environ.get(n,v))

def default_runs(context: BasisContext) -> int:
    return 4 if context.field else 8


def default_paths(equation: Equation, basis: Any, context: BasisContext) -> int:
    if context.field:
        return 2 * _least(equation, basis)
    return int(E_("PATHS", 0)) or max(1024, 2 ** round(math.log2(2**18 / _cost(equation, basis))))


def fit_paths(equation: Equation, basis: Any, paths: int) -> int:
    return int(E_("FIT", 0)) or min(paths, max(_least(equation, basis), 32 * round(math.sqrt(paths) / 2)))


def law_paths(equation: Equation, paths: int) -> int:
    return -(-paths // 4) if equation.reads_z else 0


def fit_steps(basis: Any, steps: int) -> int:
    return int(E_('LEV',24)) + steps // 8


def window(paths: int) -> float:
    return E_("WIN", 1.5) * paths**-0.25


def block(equation: Equation, basis: Any) -> int:
    return int(E_("BLOCK", 0)) or max(256, 2 ** round(math.log2(2**16 / _cost(equation, basis))))


def footprint(equation: Equation, basis: Any, steps: int, paths: int | None) -> Footprint:
    field = paths is None
    s = equation.shapes
    return Footprint(basis.footprint(s.d) * steps // 8, 12 * s.d if field else 1, s.d if field else 0)


def _least(equation: Equation, basis: Any) -> int:
    size = basis.size(equation.shapes.d) * (1 + bool(equation.geometry.parts))
    return 512 * -(-_PATHS_PER_FUNCTION * size // 512)


def _cost(equation: Equation, basis: Any) -> float:
    s = equation.shapes
    return s.d + math.prod(equation.functions["diffusion"].code.shape) / 8 + basis.size(s.d) / 3
