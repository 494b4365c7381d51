"""How far X goes along one axis with no horizon, and where it needs knots.

A walk from x0 takes ever longer strides. With a, b and the discount r frozen there, the chance of getting one
stride further falls at the rate lambda > 0 with a lambda^2 + b lambda = r. The walk ends at a wall, where
that chance is lost, or with its last stride. The strides shorten towards a place where the diffusion dies
away, and the walk gets there only if X does.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxbdsde.methods.mesh.attainment import Face, coefficients_along
from jaxbdsde.model.equation import Equation
from jaxbdsde.model.geometry import Point

# By dimension, each stride is this share of the way so far. They then reach 1e5, 2e3 or 100 times the first
# scale, which is as many powers of ten as the cells can cover.
_STRIDES, _STRIDE = 72, {1: 0.18, 2: 0.11, 3: 0.065}
_LOST = 16.0  # The mesh ends where the chance of getting there has fallen by e to this power.
# Each factor e in that chance, or in that of coming back, counts as this much of a stride's log.
_PER_DECAY = 0.25
_ROOT = 6  # As in `knots`.
# By dimension: at a wall where u is not smooth, the error of the first cell falls as this power of the cells.
_WALL_ORDER = {1: 4, 2: 3, 3: 2}
# Of the scale. Where a drift carries X through a zero of the diffusion, or turns it back there, u is smooth,
# and the strides close in no further.
_CLOSEST = 1e-3
_ROUNDINGS = 500  # With less room than so many roundings of x, the walk is at its end.
_TO_A_WALL, _LONGEST = 50, 0.4  # Strides that must do to get there, and the largest share of the gap in one.


def walk_along(
    equation: Equation,
    x0: Point,
    stretch: Any,
    sign: Array,
    own: Array,
    limit: Array,
    face: Face | None,
    width: Array,
    scale: Array,
    reach: Array,
) -> tuple[Array, Array, Array]:
    """Along the axis `own`: the ticks, the share of the knots between each two, and the last that is new.

    There is no `face` if the diffusion is the same everywhere.
    """
    t, start, s, d = jnp.zeros_like(scale), jnp.sum(own * x0), equation.shapes, min(len(x0), 3)
    along = functools.partial(coefficients_along, equation, t, x0, own)

    def rates(value: Array) -> tuple[Array, Array]:
        """Of the chance of going on, and of coming back."""
        x, y, (a, b) = jnp.where(own, value, x0), jnp.zeros(s.k, x0.dtype), along(value)
        f_y = jax.jacfwd(lambda y: equation.f(t, x, y, jnp.zeros((s.k, s.m), x.dtype)))(y)
        b, r = sign * b, jnp.fmax(-jnp.diagonal(f_y).max(), 0)
        root = jnp.sqrt(b**2 + 4 * a * r)
        going, coming = (jnp.where(c > 0, 2 * r / (root + c), (root - c) / (2 * a)) for c in (b, -b))
        diffuses = a > 1e-20  # Otherwise the other coordinates drive this one, and nothing is known.
        return jnp.where(diffuses, going, 0), jnp.where(diffuses, coming, 0)

    natural = 1 / jnp.fmax(*rates(start))
    scale = jnp.fmax(scale, jnp.where(jnp.isfinite(natural), natural / 100, 1e-3 * jnp.abs(start)))
    scale = jnp.where(jnp.isfinite(width), width / 4, jnp.where(scale > 0, scale, 1))
    is_open, share = jnp.isinf(limit), _STRIDE[d] * stretch**0.25

    def room_at(value: Array) -> Array:
        """The distance to where the diffusion dies, unless a drift carries X through there."""
        if face is None:
            return t + jnp.inf
        (a, b), slopes = jax.jvp(along, (value,), (sign,))
        room, of_drift = (
            jnp.where(c < 0, -v / c, jnp.inf) for v, c in [(a, slopes[0]), (sign * b, sign * slopes[1])]
        )
        carried = jnp.fmin(of_drift / 2, jnp.fmax(sign * b * room * (room / a) / 2, _CLOSEST * scale))
        room = jnp.where(sign * b > 0, jnp.fmax(room, carried), room)
        # Cells that close in on a wall that reflects, or on one point of a curved face, would be of no use.
        is_free = ~face.is_exit_wall & ((face.is_attained & face.dies) | (sign * (value - face.place) > 0))
        return jnp.where(is_free & ~is_open, jnp.inf, room)

    def near_a_zero(x: Array, dx: Array, room: Array, is_last: Array) -> tuple[Array, Array]:
        """The stride, which ends on the wall if X gets there, or is none; and the importance of its cells."""
        assert face is not None
        gap, whole = jnp.abs(limit - x), jnp.abs(limit - start)
        leads = face.is_attained & (face.place == limit)
        # The diffusion may die just beyond the wall, which is then many powers of e away.
        depth = jnp.where(leads & ~face.dies, jnp.log(whole / at_the_wall), 0)
        dx = jnp.fmax(dx, jnp.minimum(depth / _TO_A_WALL, _LONGEST) * jnp.minimum(gap, 2 * room))
        is_spent = room < _ROUNDINGS * np.finfo(x0.dtype).eps * jnp.abs(x)
        is_spent |= face.dies & (jnp.abs(face.place - x) < face.blur) & face.is_exit_wall
        way, (b, slope) = jnp.abs(x - start), jax.jvp(lambda x: along(x)[1], (x,), (sign,))
        is_turned = (sign * b < 0) & (jnp.abs(b) > 10 * jnp.abs(slope) * room) & ~(leads & (gap < 4 * room))
        is_spent |= is_turned & (room < jnp.minimum(_CLOSEST * (way + scale), way / 4) / stretch**2)
        dx = jnp.where((is_spent | is_last) & leads & (gap < 4 * room), gap, jnp.where(is_spent, 0, dx))
        return dx, jnp.where(leads & face.dies, (gap / whole) ** (face.power / _WALL_ORDER[d]), 1)

    at_the_wall = room_at(limit)

    def stride(state: tuple[Array, Array, Array], is_last: Array) -> Any:
        x, lost, both = state
        way, going, room = jnp.abs(x - start), rates(x)[0], room_at(x)
        free = jnp.fmin(way + scale, 2 * room)
        dx = share * jnp.where(is_open & (way >= reach), jnp.fmin(free, 8 / going), free)
        dx, importance = (dx, t + 1) if face is None else near_a_zero(x, dx, room, is_last)
        after = jnp.where(sign * (x + sign * 1.5 * dx - limit) >= 0, limit, x + sign * dx)
        goes = ~(is_open & (lost > _LOST * stretch)) & jnp.isfinite(sum(rates((x + after) / 2)))
        after = jnp.where(goes, after, x)
        dx, beyond = jnp.abs(after - x), way >= reach
        going, coming = (jnp.where(goes, a, 0) for a in rates((x + after) / 2))
        decay = jnp.minimum(jnp.maximum(going, coming) * dx, jnp.maximum(_LOST - both, 0.1 * dx / free))
        importance = jnp.where(
            is_open & beyond, jnp.exp(-lost / _ROOT) * (scale / (way + scale)) ** (1 / _ROOT), importance
        )
        cost = importance * (
            dx / jnp.where(is_open | (room < 4 * free), free, 2 * scale + way / 4) + _PER_DECAY * decay
        )
        return (after, lost + beyond * going * dx, both + decay), (after, jnp.where(dx > 0, cost, 0))

    ticks, costs = jax.lax.scan(stride, (start, t, t), np.arange(_STRIDES) == _STRIDES - 1)[1]
    return jnp.append(start, ticks), costs, jnp.sum(costs > 0)
