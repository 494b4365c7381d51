"""The splines on which the solution lives, and the points at which the problem's functions are read."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxbdsde.jax_tools.derivatives import stop_gradient
from jaxbdsde.jax_tools.fusion import long_total
from jaxbdsde.methods.mesh.cut import CutBoundary
from jaxbdsde.methods.mesh.grid import GaussGrid, GridValues, tensor_points
from jaxbdsde.methods.mesh.knots import MeshBox
from jaxbdsde.methods.mesh.sampling import cell_interpolation, cell_rule
from jaxbdsde.model.equation import Value
from jaxbdsde.model.geometry import Geometry, Point
from jaxbdsde.regression.b_splines import BSplines, outer


def points_per_cell(geometry: Geometry, cells: int) -> int:
    """Along each axis. Three integrate the generator's terms; a cut cell, or a lone one, needs four."""
    return 4 if geometry.is_curved or cells < 3 else 3


class SplineSpace(eqx.Module):
    """Where the domain has no curved face, `inside`, `stand_in` and `cut` are None."""

    box: MeshBox
    splines: BSplines
    closed: GaussGrid  # With nodes on the sides of the box.
    grid: GaussGrid
    x: Float[Array, "d points"]  # The grid's points, with a stand-in for those outside the domain.
    inside: Bool[Array, " points"] | None
    stand_in: Array | None  # The index of a point that is inside.
    cut: CutBoundary | None

    @classmethod
    def of(cls, box: MeshBox, geometry: Geometry, x0: Point, per_cell: int | None = None) -> "SplineSpace":
        """x0 is a point inside the domain. With points of its own choice, it has no rule for a cut."""
        splines, curved = BSplines.on(box.knots), geometry.split()[1]
        grid = GaussGrid.of(splines, per_cell or points_per_cell(geometry, box.knots.shape[1] - 1))
        closed, x = grid.closed(splines), grid.points
        if not curved.parts:
            return cls(box, splines, closed, grid, x, None, None, None)
        inside = jax.vmap(curved.contains, 1)(x)
        stand_in = jnp.argmin(jnp.where(inside, jnp.sum((x - x0[:, None]) ** 2, 0), jnp.inf))
        x = jnp.where(inside, x, stop_gradient(x)[:, stand_in, None])
        return cls(
            box,
            splines,
            closed,
            grid,
            x,
            inside,
            stand_in,
            None if per_cell else CutBoundary.of(curved, splines, closed, stop_gradient(x0)),
        )

    @property
    def size(self) -> int:
        return self.grid.test.shape[2] ** len(self.x)

    def masked(self, values: Float[Array, "*k points"]) -> Float[Array, "*k points"]:
        """Zero outside the domain."""
        return values if self.inside is None else jnp.where(self.inside, values, 0)

    def safe(self, values: Float[Array, "*k points"]) -> Float[Array, "*k points"]:
        """Outside the domain, where a spline means nothing, the values at the stand-in."""
        if self.inside is None:
            return values
        return jnp.where(
            self.inside, values, jax.lax.dynamic_index_in_dim(stop_gradient(values), self.stand_in, -1)
        )

    def loads(self, values: GridValues) -> Float[Array, "k n"]:
        """The integrals over the domain against each spline."""
        return self.grid.loads(self.masked(values))

    def weights(self) -> Float[Array, " points"]:
        """Those of the grid's points in an integral over the domain."""
        return self.masked(outer((self.grid.test @ self.splines.integrals()[..., None]).mT)[0])

    def volume(self) -> Float[Array, "1 n"]:
        """The loads of the function 1."""
        if self.inside is None:
            return jnp.ones((1, self.size), self.x.dtype)
        return self.loads(jnp.ones_like(self.x[:1]))

    def on_side(self, axis: int, side: int, values: Array) -> Float[Array, " closed"]:
        """Values at the closed grid's points on the lower (0) or the upper (1) side; zero elsewhere.

        Padding the one layer to the full width would do, but XLA's LLVM emitters then read out of bounds.
        """
        own = np.arange(len(self.x)) == axis
        values = jnp.pad(values, [(0, 0) if is_own else (1, 1) for is_own in own])
        layer = np.eye(self.grid.shape[0] + 2, dtype=bool)[-side].reshape(np.where(own, -1, 1))
        return jnp.where(layer, values, 0).ravel()

    def fade_depth(self) -> Float[Array, "d points"]:
        """From 0 where the generator is X's own, to -1 and 1 where X halts, below and above."""
        nodes, (lower, upper), halts = stop_gradient(
            (self.grid.nodes, self.box.unfaded[..., None], self.box.halts[..., None])
        )
        below = jnp.where(nodes < lower, (nodes - lower) / jnp.abs(lower - halts[0]), 0)
        return tensor_points(
            jnp.clip(jnp.where(nodes > upper, (nodes - upper) / jnp.abs(halts[1] - upper), below), -1, 1)
        )

    def jumps(self) -> tuple[Float[Array, "d cells-1 size"], Float[Array, "d cells-1 size"]]:
        """Those of the third derivatives, and the same weighted as tests are. They have no derivative."""
        splines = stop_gradient(self.splines)
        jumps, integrals = splines.jumps(), splines.integrals()
        return jumps, jumps * integrals[:, 2:-2, None] * (1 / integrals)[:, None]

    def at_samples(self, values: Float[Array, "*k points"]) -> Float[Array, "*k samples"]:
        """Values of a smooth function, carried from the grid's points to those that `sampled` reads."""
        d, cells = len(self.x), self.box.knots.shape[1] - 1
        per_cell = self.grid.shape[0] // cells
        order = [0, *range(1, 2 * d, 2), *range(2, 2 * d + 1, 2)]
        by_cell = values.reshape(-1, *(cells, per_cell) * d).transpose(order).reshape(-1, per_cell**d)
        found = by_cell @ cell_interpolation(d, per_cell, cells).astype(values.dtype)
        return found.reshape(*values.shape[:-1], -1)

    def sampled(self, fn: Callable[..., Value], curved: Geometry, *more: Array) -> GridValues:
        """Values at the grid's points that have the same integrals as a function with kinks or jumps.

        A cell that is cut keeps the function's own values. `more` are its other arguments, at each sample.
        """
        knots = self.box.knots
        d, cells = len(knots), knots.shape[1] - 1
        per_cell = self.grid.shape[0] // cells
        offsets, weights = (a.astype(knots.dtype) for a in cell_rule(d, per_cell, cells))
        corners, widths = (tensor_points(a)[..., None] for a in (knots[:, :-1], jnp.diff(knots)))
        x = (corners + widths * offsets[:, None]).reshape(d, -1)
        if self.inside is not None:
            inside = jax.vmap(curved.contains, 1)(x)
            x = jnp.where(inside, x, stop_gradient(self.x)[:, self.stand_in, None])
        values = jax.vmap(fn, -1, -1)(x, *more).reshape(-1, cells**d, len(weights))
        by_cell = values @ weights
        if self.inside is not None:
            whole = long_total((~inside).astype(x.dtype).reshape(values.shape[1:])) == 0
            by_cell = jnp.where(whole[:, None], by_cell, values[..., : per_cell**d])
        order = [0, *(1 + axis + d * inner for axis in range(d) for inner in (0, 1))]
        return by_cell.reshape(-1, *(cells,) * d, *(per_cell,) * d).transpose(order).reshape(len(values), -1)
