"""Whether X gets to a face at which its diffusion dies away: Feller's test, on the powers that hold there.

At a distance s from the face, let the drift push inward with nu a / s. X gets there if nu < 1, and if the
time to halve s falls as a power of s. So a square root's X gets to zero, and a price does not.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxbdsde.jax_tools.derivatives import stop_gradient
from jaxbdsde.methods.mesh.cut import CutBoundary
from jaxbdsde.model.equation import Equation
from jaxbdsde.model.geometry import Point
from jaxbdsde.scheme import generator

# The powers are read at two distances. The lesser is so many roundings of the face's place, or if that is
# zero, this share of the way from x0.
_ROUNDINGS, _SHARE, _RATIO = 1e3, 1e-9, 16
_BISECTIONS = 40
_DIES = 0.1  # The least power of s with which a diffusion counts as dying away.
_POLE = -0.5  # A drift with a lower power has a pole. Any other leaves u smooth, however strong it is.
_LEAST_POWERS = 2e-3, 2e-2  # 1 - nu, and that of the time, cannot be told from zero below these.
_DEPTHS = 0.01, 0.04  # In cells: where they are read next to a curved face.
_ON_CURVES = 0.95, 1.8  # The largest nu, and power of the diffusion, that count as attained there.


class Face(NamedTuple):
    """The first that an axis through x0 meets, on one side."""

    place: Array
    blur: Array  # Closer to it than this, rounding spoils the diffusion.
    is_exit_wall: Array  # Otherwise it reflects, or is curved.
    is_attained: Array
    dies: Array  # The diffusion across it.
    power: Array  # Next to a face that is attained, u varies as this power of s. It is at most 1.


def coefficients_along(
    equation: Equation, t: Array, x0: Point, own: Array, value: Array
) -> tuple[Array, Array]:
    """a and b of the coordinate `own`, at that value, with the others at x0."""
    x = jnp.where(own, value, x0)
    variances = jnp.sum(equation.sigma(t, x).reshape(len(x), -1) ** 2, 1)
    return jnp.sum(own * variances) / 2, jnp.sum(own * equation.b(t, x))


def faces_around(equation: Equation, x0: Point, limits: Float[Array, "2 d"], t: Array) -> Face:
    """Below and above x0 along each axis, no further than the `limits`."""
    one = jax.vmap(jax.vmap(functools.partial(_face, equation, t, x0), (None, 0, 0)), (0, None, 0))
    return one(jnp.array([-1, 1], x0.dtype), jnp.eye(len(x0), dtype=bool), limits)


def _face(equation: Equation, t: Array, x0: Point, sign: Array, own: Array, limit: Array) -> Face:
    along = functools.partial(coefficients_along, equation, t, x0, own)
    start, curved = jnp.sum(own * x0), equation.geometry.split()[1]
    place = jnp.where(jnp.isfinite(limit), limit, start)
    if curved.parts:

        def halve(_: int, ends: Array) -> Array:
            middle = ends.mean()
            is_inside = curved.contains(jnp.where(own, middle, x0))
            return jnp.where(is_inside == np.array([True, False]), middle, ends)

        place = jax.lax.fori_loop(0, _BISECTIONS, halve, jnp.stack([start, place]))[1]
    way, eps = jnp.abs(place - start), np.finfo(x0.dtype).eps
    # A formula such as 1 - exp(-x) rounds to zero next to a face at zero.
    cancels = ~(along(place - sign * way * eps / 100)[0] > 0)
    blur = _ROUNDINGS * eps * jnp.maximum(jnp.abs(place), jnp.where(cancels, way, 0))
    near = jnp.where((place == 0) | (place != limit), jnp.maximum(blur, _SHARE * way), blur)
    values = place - sign * jnp.minimum(near, way / _RATIO**2) * np.array([1, _RATIO], x0.dtype)
    s, (a, b) = jnp.abs(place - values), jax.vmap(along)(values)

    def power_of(pair: Array) -> Array:
        return jnp.log(pair[1] / pair[0]) / jnp.log(s[1] / s[0])

    powers = jnp.stack([1 + sign * b[0] * s[0] / a[0], power_of(s / (a / s + jnp.maximum(sign * b, 0)))])
    is_attained = jnp.all(powers > np.array(_LEAST_POWERS, x0.dtype)) & (way > 0)
    walls = jnp.stack(equation.geometry.split()[0].exits.bounds(x0))
    dies, has_pole = power_of(a) > _DIES, power_of(jnp.abs(b)) < _POLE
    power = jnp.where(is_attained & (dies | has_pole), powers.min(initial=1), 1)
    return Face(place, blur, jnp.any(own & (walls == place)), is_attained, dies, power)


def may_die_on_cut(equation: Equation) -> bool:
    return equation.reads("diffusion", "x") and bool(equation.geometry.split()[1].exits.parts)


def dies_on_cut(equation: Equation, t: Array, h: Array, cut: CutBoundary) -> Bool[Array, " points"]:
    """Where X diffuses to a curved exit on which its diffusion is zero. The level stands for s."""
    equation, t, h, cut = stop_gradient((equation, t, h, cut))
    level = equation.geometry.split()[1].level
    x = jnp.concatenate([cut.moved_in(depth) for depth in _DEPTHS], 1)
    b, a = generator.coefficients(equation, t, h, 2, x)

    def of_level(x: Point, b: Array, a: Array) -> Array:
        s, slope = jax.value_and_grad(level)(x)
        drift = jnp.sum(b * slope) + jnp.sum(a * jax.jacrev(jax.grad(level))(x))
        return jnp.stack([s, drift, jnp.sum(a * slope * slope[:, None])])

    s, b, a = jax.vmap(of_level, -1, -1)(x, b, a).reshape(3, 2, -1)
    power = jnp.log(a[1] / a[0]) / jnp.log(s[1] / s[0])
    is_exit = cut.shares > 0 if cut.mirrors is None else (cut.shares > 0) & ~cut.mirrors.reflects
    return is_exit & (b[0] * s[0] < _ON_CURVES[0] * a[0]) & (power > _DIES) & (power < _ON_CURVES[1])
