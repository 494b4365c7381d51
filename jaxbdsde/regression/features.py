"""The user's own features."""

import dataclasses
import inspect
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
from jaxtyping import Array

from jaxbdsde.jax_tools.tracing import Traced
from jaxbdsde.model import checks
from jaxbdsde.regression.base import BasisContext, DesignPoints, Points, Values
from jaxbdsde.regression.dense import DenseBasis, DenseSpace
from jaxbdsde.typing import FeatureFunction


class Features(DenseBasis):
    """The constants and the vector that `fn` returns at one point.

    `fn` takes `(x)`, `(x, p)` or `(t, x, p)`. `BridgeMilstein` differentiates it in x.
    """

    fn: FeatureFunction | Traced

    def __init__(self, fn: FeatureFunction | Traced) -> None:
        self.fn = checks.function("fn", fn, "x")

    def resolve(self, context: BasisContext) -> "Features":
        fn = self.fn
        if isinstance(fn, Traced):
            return self
        traced = context.trace("Features", _OfTimeAndParams(fn, _arity(fn)))
        if len(traced.code.shape) > 1 or 0 in traced.code.shape:
            raise ValueError(f"the `fn` of `Features` must return a vector, got shape {traced.code.shape}")
        return Features(traced)

    def size(self, d: int) -> int:
        assert isinstance(self.fn, Traced)
        return math.prod(self.fn.code.shape) + 1

    def describe(self) -> str:
        return f"Features({self.size(0) - 1})"

    def span(self, design: DesignPoints) -> DenseSpace:
        return DenseSpace(AtTime(self.fn, design.t), design)


@dataclasses.dataclass(frozen=True)
class _OfTimeAndParams:
    fn: Callable[..., Any]
    arity: int

    def __call__(self, t: Array, x: Array, p: Any) -> Any:
        return self.fn(*((x,), (x, p), (t, x, p))[self.arity - 1])


class AtTime(eqx.Module):
    fn: Callable[..., Any]
    t: Array

    def __call__(self, x: Points) -> list[Values]:
        return [jax.vmap(lambda x: self.fn(self.t, x).reshape(-1))(x)]


def _arity(fn: Callable[..., Any]) -> int:
    for count in (1, 2, 3):
        try:
            inspect.signature(fn).bind(*range(count))
        except TypeError:
            continue
        except ValueError:  # Some built-in functions have no signature.
            pass
        return count
    raise TypeError("the `fn` of `Features` must take the arguments (x), (x, p) or (t, x, p)")
