"""Walls next to which u varies as a small power of the distance, and what the knots do about them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

_WORSE = 3.0  # A check leaves about so many times the error at such a wall.
_FOLLOWING = 0.5  # Knots move with such a wall up to this share of the way to x0.


class Singular(NamedTuple):
    """Pairs hold the lower and the upper side."""

    is_so: Bool[Array, "2 d"]
    power: Float[Array, "2 d"]
    ways: Float[Array, "2 d"]  # From each wall to x0.
    # If the domain moves: the exits that X attains with no diffusion or against a pole, and if one moves.
    is_met: Bool[Array, "2 d"] | None = None
    travels: Bool[Array, ""] | None = None

    def checking(self, at_places: Callable[[Any], Array], places: list[Array], edges: Array) -> list[Array]:
        """On the meshes that check the first, the cell at each wall leaves a larger error than its own does.

        That error is only a small power of the cell's width, so with their usual cells they would agree.
        """
        if len(places) == 1 or min(a.shape[1] for a in places) <= 3:
            return places
        # Places that close in on both ends, as far as refinement may take the knots.
        fine = 1 / (1 + float(np.finfo(edges.dtype).eps) ** np.linspace(-1, 1, 257))
        fine = np.tile(fine.astype(edges.dtype), (edges.shape[1], 1))
        widths = at_places(places[0][:, np.array([1, -2])]).T - edges
        wider = edges + widths * jnp.minimum(
            _WORSE ** (1 / self.power), jnp.sqrt(jnp.abs(self.ways / widths))
        )
        found = jax.vmap(jnp.interp)(wider.T, at_places(fine), fine).T
        ends = jnp.where(self.is_so, found, np.array([[0], [1]], edges.dtype))
        return [places[0], *(_squeezed(a, ends) for a in places[1:])]

    def following(self, knots: Float[Array, "d knots"], edges: Array, moves: Array) -> Array:
        """The knots, with a share of the walls' `moves`. A wall that moved alone would change u by a pole."""
        reach = jnp.where(self.is_so, _FOLLOWING * self.ways, 1)[..., None]
        shares = jnp.where(self.is_so[..., None], jnp.maximum(1 - (knots - edges[..., None]) / reach, 0), 0)
        return knots + jnp.sum(shares * moves[..., None], 0)


def _squeezed(places: Array, ends: Float[Array, "2 d"]) -> Array:
    """With the inner ones between these ends."""
    inner = places[:, 1:-1]
    first, last = inner[:, :1], inner[:, -1:]
    low, high = jnp.maximum(first, ends[0, :, None]), jnp.minimum(last, ends[1, :, None])
    moved = ((low > first) | (high < last)) & (low < high)
    return places.at[:, 1:-1].set(
        jnp.where(moved, low + (inner - first) * (high - low) / (last - first), inner)
    )
