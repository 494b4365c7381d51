"""Functions that are constant on each cell of a grid."""

import math
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxbdsde.jax_tools.fusion import fusion_barrier, small_integer_barrier, unmerged
from jaxbdsde.jax_tools.sample import where_rows
from jaxbdsde.model import checks
from jaxbdsde.regression.base import Basis, BasisContext, DesignPoints, Space, Values
from jaxbdsde.regression.cells import look_up, sum_by_cell
from jaxbdsde.typing import Numbers, PointLike

_MOST_CELLS = 2**28


class Hypercubes(Basis):
    """Indicators of cells. A point beyond the outermost cells counts in the nearest of them.

    Args:
        edge: The length of a cell along each axis.
        lower: Where the cells begin; by default the domain's bound.
        upper: Where they end; by default the domain's bound.
        cells: In place of `edge`, the number of cells along each axis. Without bounds, they cover the
            range of the paths at each step.
    """

    smooth: ClassVar[bool] = False

    edge: Numbers | None
    lower: Numbers | None
    upper: Numbers | None
    cells: int | None = eqx.field(static=True)

    def __init__(
        self,
        *,
        edge: PointLike | None = None,
        lower: PointLike | None = None,
        upper: PointLike | None = None,
        cells: int | None = None,
    ) -> None:
        if (edge is None) == (cells is None):
            raise ValueError("`Hypercubes` takes either `edge` or `cells`")
        self.edge = None if edge is None else checks.real("edge", edge)
        self.lower = None if lower is None else checks.real("lower", lower)
        self.upper = None if upper is None else checks.real("upper", upper)
        self.cells = None if cells is None else checks.count("cells", cells)
        known = None if edge is None else checks.concrete(self.edge)
        if known is not None and (known <= 0).any():
            raise ValueError(f"`edge` must be positive, got {edge}")
        if lower is not None and upper is not None:
            checks.ordered(self.lower, self.upper)

    def resolve(self, context: BasisContext) -> "CellGrid":
        d = context.d
        if self.edge is None and self.lower is None and self.upper is None:
            return CellGrid(None, None, _bounded([self.cells] * d))
        around = context.bounds or (None, None)
        lower = _known("lower", around[0] if self.lower is None else self.lower, d)
        upper = _known("upper", around[1] if self.upper is None else self.upper, d)
        checks.ordered(lower, upper)
        edge = (upper - lower) / self.cells if self.cells else _known("edge", self.edge, d)
        counts = _bounded(np.maximum(np.ceil((upper - lower) / edge * (1 - 1e-6)), 1))
        return CellGrid(lower.astype(context.dtype), edge.astype(context.dtype), counts)


class CellGrid(Basis):
    """Hypercubes whose number is known. Without `lower` they follow the range of the points."""

    smooth: ClassVar[bool] = False

    lower: Numbers | None
    edge: Numbers | None
    counts: tuple[int, ...] = eqx.field(static=True)

    def size(self, d: int) -> int:
        return math.prod(self.counts)

    def footprint(self, d: int) -> int:
        return 16 * self.size(d)

    def describe(self) -> str:
        return f"Hypercubes({' x '.join(map(str, self.counts))})"

    def span(self, design: DesignPoints) -> "Cells":
        x, counts = design.x, np.array(self.counts)
        lower: Any = self.lower
        edge: Any = self.edge
        if lower is None:
            lower = -design.sample.max(-x, design.mask)
            edge = jnp.maximum((design.sample.max(x, design.mask) - lower) / counts.astype(x.dtype), 1e-30)
        cell = jnp.zeros(len(x), jnp.int32)
        for axis, count in enumerate(self.counts):
            position = ((x[:, axis] - lower[axis]) / edge[axis]).astype(jnp.int32)
            cell = cell * count + jnp.clip(position, 0, count - 1)
        cell, count = jnp.where(design.mask, cell, math.prod(self.counts)), math.prod(self.counts) + 1
        return Cells(unmerged(small_integer_barrier(cell) if count < 2**23 else cell), count, design)


class Cells(Space):
    """Least squares on indicators: a mean in each cell. The last cell takes the points that do not count."""

    def __init__(self, cell: Int[Array, " n"], count: int, design: DesignPoints) -> None:
        self.cell, self.count, self.sample = cell, count, design.sample
        self.members = jnp.maximum(self._sums(jnp.ones_like(design.x[:, :1])), 1)

    def sums_and_counts(self, *targets: Values) -> list[Float[Array, "cells q"]]:
        """The sum of each of the targets over each cell, and last the number of its points, in one pass."""
        ones = jnp.ones_like(targets[0][:, :1])
        ends = np.cumsum([a.shape[1] for a in targets])
        return jnp.split(self._sums(jnp.concatenate([*targets, ones], 1)), ends, 1)

    def at_points(self, *means: Float[Array, "cells q"]) -> list[Values]:
        """For each of these, the value of each point's cell; zero at a point that does not count."""
        table = where_rows(jnp.arange(self.count) < self.count - 1, jnp.concatenate(means, 1))
        ends = np.cumsum([a.shape[1] for a in means[:-1]], dtype=int)
        return look_up(self.cell, jnp.split(fusion_barrier(table), ends, 1))  # type: ignore[no-any-return]

    def project(self, targets: Values) -> Values:
        return self.at_points(self._sums(targets) / self.members)[0]

    def _sums(self, values: Values) -> Array:
        return self.sample.exchange(sum_by_cell(self.cell, values, self.count))


def _known(name: str, value: Any, d: int) -> np.ndarray:
    known = None if value is None else checks.concrete(value)
    if known is None or not np.isfinite(known).all():
        raise ValueError(
            f"`Hypercubes` needs a finite `{name}` that is not traced, since it sets the number of cells: "
            "give `edge`, `lower` and `upper` as numbers, or give `cells` alone"
        )
    checks.fits(name, known, d)
    return np.broadcast_to(known, (d,)).astype(float)


def _bounded(counts: Any) -> tuple[int, ...]:
    digits = float(np.sum(np.log10(np.asarray(counts, float))))
    if digits > math.log10(_MOST_CELLS):
        raise ValueError(
            f"`Hypercubes` would have about 1e{digits:.0f} cells, more than memory can hold (at most "
            f"{_MOST_CELLS}): take a larger `edge`, fewer `cells`, or `Polynomials`"
        )
    return tuple(int(count) for count in counts)
