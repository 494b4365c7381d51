"""The steps of a solve: a uniform grid, whose steps may be broken into pieces where the data jump."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

Marks = Int[Array | np.ndarray, " times"]  # The piece that starts at each time of a uniform grid.

APART = 2e-6  # Of the horizon. A break that is nearer than this to another edge is that edge.
# W is not known at a break. A second solve puts it so many standard deviations off its chord, and the gap
# that this makes counts about twice in the error.
_OFF_CHORD = 1.0


class TimeGrid(NamedTuple):
    """Shapes cannot depend on values. So after the pieces that are used come copies of the last one."""

    h: Array  # A whole step.
    middles: Float[Array, " pieces"]
    dw: Float[Array, "pieces l"]
    shares: Float[Array, " pieces"] | None = None  # Of h. None if no step is broken.
    used: Int[Array, ""] | None = None  # None if all are.

    @classmethod
    def uniform(cls, horizon: Array, dw: Float[Array, "steps l"]) -> "TimeGrid":
        h = horizon / len(dw)
        return cls(h, (np.arange(len(dw)) + 0.5).astype(h.dtype) * h, dw)

    @property
    def lengths(self) -> Float[Array, " pieces"]:
        return self.h * (jnp.ones_like(self.middles) if self.shares is None else self.shares)

    @property
    def is_used(self) -> Bool[Array, " pieces"] | None:
        return None if self.used is None else self.used > np.arange(len(self.dw))


def alike(grids: list[TimeGrid]) -> list[TimeGrid]:
    """The same grids, with the same shapes."""
    pieces, broken = max(len(grid.dw) for grid in grids), any(grid.shares is not None for grid in grids)

    def padded(a: Array) -> Array:
        return jnp.pad(a, [(0, pieces - len(a))] + [(0, 0)] * (a.ndim - 1), "edge")

    def like_the_others(grid: TimeGrid) -> TimeGrid:
        shares = (
            padded(jnp.ones_like(grid.middles) if grid.shares is None else grid.shares) if broken else None
        )
        used = jnp.int32(len(grid.dw)) if grid.used is None else grid.used
        return TimeGrid(grid.h, padded(grid.middles), padded(grid.dw), shares, used)

    return list(map(like_the_others, grids))


def first_grid(horizon: Array, dw: Float[Array, "steps l"], breaks: Array | None) -> tuple[TimeGrid, Marks]:
    """`breaks` are shares of the horizon, in any order. Those that are not between 0 and 1 are left out."""
    return _grid(horizon, dw, len(dw), breaks, 0)


def second_grid(horizon: Array, dw: Float[Array, "steps l"], breaks: Array | None) -> tuple[TimeGrid, Marks]:
    """With steps twice as long, on the same path of W; or with two in place of one.

    Its marks are those of the times `shared_times`.
    """
    if len(dw) == 1:
        grid, marks = _grid(horizon, jnp.repeat(dw / 2, 2, 0), 2, breaks, _OFF_CHORD)
        return grid, marks[::2]
    even = jnp.concatenate([dw, dw[-1:]]) if len(dw) % 2 else dw  # Only the first half of that step is taken.
    return _grid(horizon, even[::2] + even[1::2], len(dw) / 2, breaks, _OFF_CHORD)


def shared_times(steps: int) -> np.ndarray:
    """The times of the first grid that the second has too."""
    return np.minimum(np.arange(0, steps + 2, 2), steps)


def _grid(
    horizon: Array, dw: Array, steps: float, breaks: Array | None, off_chord: float
) -> tuple[TimeGrid, Marks]:
    """Here times are in units of a step, so that whole steps come out exactly whole."""
    h, count = horizon / steps, np.arange(len(dw) + 1)
    ticks = np.minimum(count, steps).astype(h.dtype)
    if breaks is None:
        if steps == len(dw):
            return TimeGrid.uniform(horizon, dw), count
        shares = jnp.asarray(np.diff(ticks))
        return TimeGrid(h, (ticks[:-1] + shares / 2) * h, dw * shares[:, None], shares), count
    breaks = jnp.sort(breaks) * steps
    gaps = jnp.minimum(jnp.abs(breaks - jnp.round(breaks)), jnp.diff(breaks, prepend=-1.0))
    breaks = jnp.where((breaks > 0) & (jnp.minimum(gaps, steps - breaks) > APART * steps), breaks, steps)
    edges = jnp.sort(jnp.concatenate([ticks, breaks]))
    marks = ((breaks < ticks[:, None]).sum(1) + count).astype(jnp.int32)
    piece = jnp.minimum(np.arange(len(edges) - 1), marks[-1] - 1)
    start, shares = edges[piece], edges[piece + 1] - edges[piece]
    step = jnp.floor(start).astype(jnp.int32)
    increments = dw[step] * shares[:, None]
    if off_chord and dw.shape[1]:
        # Alternate signs, in a pattern of its own for each noise, less what they add up to over their step.
        signs = np.where(np.arange(len(piece))[:, None] // (1 + np.arange(dw.shape[1]) % 3) % 2, -1, 1)
        moves = off_chord * jnp.sqrt(h * shares)[:, None] * signs.astype(h.dtype)
        sums = (
            jnp.diff(jnp.cumsum(jnp.pad(moves, ((1, 0), (0, 0))), 0)[marks], axis=0) / np.diff(ticks)[:, None]
        )
        increments += moves - sums[step] * shares[:, None]
    return TimeGrid(h, (start + shares / 2) * h, increments, shares, marks[-1]), marks
