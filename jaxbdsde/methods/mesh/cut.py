"""Curved boundaries, which cut through the cells: points on them, where lines along the axes cross."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxbdsde.jax_tools.derivatives import stop_gradient, tangent_only
from jaxbdsde.jax_tools.fusion import fusion_barrier, long_total, total
from jaxbdsde.methods.mesh.forms import Loads, Scattered
from jaxbdsde.methods.mesh.grid import GaussGrid, tensor_points
from jaxbdsde.model.diffusion import length
from jaxbdsde.model.geometry import Geometry, Point
from jaxbdsde.regression.b_splines import BSplines, outer

_BISECTIONS = 20  # To 1e-6 of the gap between two nodes.
_GOLDEN = (5**0.5 - 1) / 2


class CutMirrors(NamedTuple):
    """What a cut needs where it reflects."""

    reflects: Bool[Array, " points"]
    normals: Float[Array, "d points"]  # Outward, of unit length.
    slopes: Float[Array, "points n"]  # Of the splines, along those.
    areas: Float[Array, " points"]  # The factors that turn the rule's weights into the true measure.


class CutBoundary(NamedTuple):
    """A rule for integrals over the curved faces, in which a cell's worth of a face counts for about one."""

    x: Float[Array, "d points"]
    normals: Float[Array, "d points"]  # Outward, over the width of the cell in their direction.
    trial: Float[Array, "points n"]
    weights: Float[Array, " points"]
    scales: Float[Array, " n"]  # Of the tests, as on a `GaussGrid`.
    shares: Float[Array, " points"]  # Of a cell's cross-section, for each point's line. They go axis by axis.
    mirrors: CutMirrors | None

    @classmethod
    def of(cls, curved: Geometry, splines: BSplines, closed: GaussGrid, x0: Point) -> "CutBoundary":
        """The points move with the faces. Which lines carry them has no derivative."""
        fixed = stop_gradient(curved)
        x, step, share = _crossings(fixed, stop_gradient(splines), stop_gradient(closed.nodes))

        def bisect(n: Array, x: Array) -> Array:
            middle = x + step * jnp.exp2(-1 - n.astype(x.dtype))
            return jnp.where(jax.vmap(fixed.contains, 1)(middle), middle, x)

        x = jax.lax.fori_loop(0, _BISECTIONS, bisect, jnp.where(share > 0, x, x0[:, None]))
        slopes = fusion_barrier(jax.vmap(jax.grad(fixed.level), 1, 1)(x))
        slopes = jnp.where(jnp.isfinite(slopes) & (share > 0), slopes, 0)
        for _ in range(2):  # Each step of Newton's gives the points one more derivative, and moves none.
            x -= slopes * tangent_only(jax.vmap(curved.level, 1)(x)) / length(slopes.T) ** 2

        functions, scales = splines.at(x)[:, 0], 1 / splines.integrals()
        widths = stop_gradient(1 / long_total(functions * scales[:, None]))
        # In units of the box, so that a product of widths stays within float32.
        box = stop_gradient(splines.knots[:, -1:] - splines.knots[:, :1])
        weights = share * outer((widths / box)[..., None])[:, 0]
        normals = -slopes / length((slopes * widths).T)
        mirrors = _mirrors(curved, splines, x, share, widths) if curved.mirrors else None
        return cls(x, normals, outer(functions), weights, outer((scales * box)[:, None])[0], share, mirrors)

    def moved_in(self, cells: float) -> Float[Array, "d points"]:
        return self.x - cells * self.normals / length(self.normals.T) ** 2

    def loads(self, values: Float[Array, "k points"]) -> Loads:
        return (values * self.weights) @ self.trial * self.scales

    def form(self, factors: Float[Array, " points"]) -> Scattered:
        """The map from coefficients to the loads of `factors` times u."""
        return Scattered(self.trial, self.trial, factors * self.weights, self.scales)


def _mirrors(curved: Geometry, splines: BSplines, x: Array, share: Array, widths: Array) -> CutMirrors:
    """Each line stands for the part of a face that it sees, times the square of the normal along it."""
    d, walls = len(x), curved.reflecting

    def distances(faces: Geometry) -> Array:
        levels, slopes = jax.vmap(jax.value_and_grad(stop_gradient(faces).level), 1)(stop_gradient(x))
        return jnp.abs(levels) / length(slopes)

    reflects = (share > 0) & (distances(walls) < distances(curved.exits) if curved.exits.parts else True)
    x = jnp.where(reflects, x, stop_gradient(x)[:, jnp.argmax(reflects), None])
    slopes = jax.vmap(jax.grad(walls.level), 1, 1)(x)
    normals = jnp.where(reflects, -slopes / length(slopes.T), 0)
    along = np.repeat(np.eye(d, dtype=bool), x.shape[1] // d, 1)
    knots = stop_gradient(splines.knots)[:, None]
    within = (knots[..., :-1] <= x[..., None]) & (x[..., None] < knots[..., 1:])
    cells = jnp.where(within, jnp.diff(knots), 0).max(2)
    areas = jnp.prod(jnp.where(along, jnp.abs(normals), cells) / widths, 0)
    across = total(normals[..., None] * splines.products(x, gradients=True)[1:], 0)
    return CutMirrors(reflects, normals, across, areas)


def _crossings(curved: Geometry, splines: BSplines, nodes: Array) -> tuple[Array, Array, Array]:
    """Nodes inside, the moves to their neighbours outside, and the share of a cell's face for each pair.

    Each line has a fixed number of places for its crossings. If it has more, they are picked from evenly.
    """
    (d, q), dtype = nodes.shape, nodes.dtype
    # Lines across a cell, and places on a line. The cost goes as their product, times the cells of a face.
    per_cell, places = {1: (1, 16), 2: (4, 4)}.get(d, (2, 3))
    fractions = ((np.arange(per_cell) + 0.5) / per_cell).astype(dtype)
    across = (splines.knots[:, :-1, None] + splines.widths[..., None] * fractions).reshape(d, -1)
    # Below, arrays run over the coordinate, the axis of the lines, the line, and its nodes or its places.
    lines = jnp.zeros((1, 1, 1), dtype)
    if d > 1:
        others = [tensor_points(jnp.delete(across, axis, 0)) for axis in range(d)]
        lines = jnp.stack([jnp.concatenate([a[:axis], a[:1], a[axis:]]) for axis, a in enumerate(others)], 1)
    along = np.eye(d, dtype=bool)[..., None, None]
    x = jnp.where(along, nodes[:, None], lines[..., None])
    inside = fusion_barrier(jax.vmap(curved.contains, 1)(x.reshape(d, -1)).astype(dtype)).reshape(x.shape[1:])
    changes = jnp.abs(jnp.diff(inside))
    ranks = changes @ np.tri(q - 1, dtype=dtype).T
    count, shape = ranks[..., -1:], (*ranks.shape[:2], places)
    # Any fixed place within a stratum could pick one side of the domain alone.
    strata = (np.arange(places) + np.arange(np.prod(shape)).reshape(shape) * _GOLDEN % 1) / places
    few = count <= places
    wanted = 1 + jnp.where(
        few, np.arange(places, dtype=dtype), jnp.floor(0.999 * strata.astype(dtype) * count)
    )
    picked = jnp.where(ranks[:, :, None] == wanted[..., None], changes[:, :, None], 0)
    picked = jnp.concatenate([picked * inside[:, :, None, :-1], picked * inside[:, :, None, 1:]], -1)
    gaps = jnp.diff(nodes)
    table = jnp.stack(
        [jnp.concatenate([nodes[:, :-1], nodes[:, 1:]], 1), jnp.concatenate([gaps, -gaps], 1)], -1
    )
    found = jnp.einsum("alpq,aqr->ralp", picked, table)
    share = jnp.where(few, wanted <= count, count / places) / per_cell ** (d - 1)
    x, step = jnp.where(along, found[0], lines[..., None]), jnp.where(along, found[1], 0)
    return x.reshape(d, -1), step.reshape(d, -1), share.ravel()
