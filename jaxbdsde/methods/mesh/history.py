"""u on a mesh at all times, for a field."""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxbdsde.jax_tools.derivatives import stop_gradient
from jaxbdsde.methods.base import FittedField, Task
from jaxbdsde.methods.mesh.second import points_around
from jaxbdsde.methods.mesh.sweep import Sweep
from jaxbdsde.model.dates import APART, exercised, has_dates, is_knocked_out
from jaxbdsde.model.equation import Equation, Value
from jaxbdsde.model.geometry import Point
from jaxbdsde.regression.b_splines import BSplines, centred_sums
from jaxbdsde.regression.base import BatchFunction, Points
from jaxbdsde.scheme.time_grid import Marks, TimeGrid


class _Pieces(NamedTuple):
    edges: Float[Array, " edges"]
    marks: Int[Array, " times"]
    knots: Float[Array, "edges d cells+1"] | None


class SplineHistory(FittedField):
    """u just after every time of the grid; or after every edge of its `pieces`, if it may jump at those."""

    sampled: ClassVar[bool] = False

    splines: BSplines
    coefficients: Float[Array, "times k n"]
    pieces: _Pieces | None = None

    @classmethod
    def of(cls, equation: Equation, sweep: Sweep, grid: TimeGrid, marks: Marks) -> "SplineHistory":
        if not has_dates(equation) and equation.motion is None:
            return cls(sweep.splines, sweep.us[marks])
        return cls(sweep.splines, sweep.us, _Pieces(grid.edges, jnp.asarray(marks, jnp.int32), sweep.knots))

    def on_grid(self, task: Task, n: Array, x: Point, key: Array) -> Value:
        return self.within(task, n)(x[None])[0]

    def between(self, task: Task, t: Array, x: Point, key: Array) -> Value:
        if self.pieces is None:
            return super().between(task, t, x, key)
        equation, (edges, marks, _) = task.equation, self.pieces
        inset = 2 * APART * stop_gradient(equation.horizon)
        i = jnp.clip(jnp.sum(edges <= t + inset / 2, dtype=jnp.int32) - 1, 0, marks[-1] - 1)
        end, left = edges[i + 1], self._after(i)(x[None])[0]
        right = jnp.where(i + 1 == marks[-1], equation.terminal(x), self._after(i + 1)(x[None])[0])
        stops = is_knocked_out(equation, end, x)
        if equation.motion is not None:  # Where a face only moves over x, the spline goes on across it.
            before, after = (equation.at(end + a).geometry.exits.contains(x) for a in (-inset, inset))
            stops = before & (stops | ~after)
        right = jnp.where(stops, equation.boundary(end, x), exercised(equation, end, x, right))
        return left + (t - edges[i]) / (end - edges[i]) * (right - left)

    def neighbours(self, task: Task, x: Point) -> Points:
        return points_around(self.splines.knots, task.equation.geometry, x).T

    def within(self, task: Task, n: Array) -> BatchFunction:
        return self._after(n if self.pieces is None else self.pieces.marks[n])

    def _after(self, edge: Array) -> BatchFunction:
        c, splines = jax.lax.dynamic_index_in_dim(self.coefficients, edge, keepdims=False), self.splines
        if self.pieces is None or self.pieces.knots is None:
            return lambda x: centred_sums(splines.products(x.T, recovered=True)[0], c)
        splines = BSplines.on(knots := self.pieces.knots[edge])
        lower, upper = 2 * knots[:, 0] - knots[:, 3], 2 * knots[:, -1] - knots[:, -4]
        return lambda x: centred_sums(splines.products(jnp.clip(x, lower, upper).T, recovered=True)[0], c)
