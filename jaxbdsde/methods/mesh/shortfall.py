"""Where the pilot stops short of a place that X gets to: a zero of the diffusion, or a pole of the drift."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxbdsde.jax_tools.fusion import total
from jaxbdsde.methods.mesh.attainment import Face, faces_around
from jaxbdsde.methods.mesh.singular import Singular
from jaxbdsde.model.diffusion import amplitudes
from jaxbdsde.model.equation import Equation
from jaxbdsde.model.geometry import Point
from jaxbdsde.scheme import generator

_CLOSE = 0.25  # Of the way from x0. A mark moves on by up to so much, to a zero of the diffusion.
_NEAR = 0.25  # Of the mesh's width. It is widened by up to so much to meet a pole of the drift.
_POLE = 20.0  # Towards one, the drift grows by more than this factor as the distance falls by 100.
_SMOOTH = 0.98  # From this power on, u counts as smooth at a wall.
# A face is within reach if the pilot got this share of the way, or if it is so many of X's spreads away.
_NEARLY, _SPREADS = 0.75, 3
_PAST = 0.05  # Of the way to a face that is curved or moves: the margin beyond it.
_TIMES = 5  # At which coefficients that vary are read.
_MOVING_TIMES, _INSET = 17, 1e-3  # Faces that move are read so often, from so near one end to the other.


def extended(
    equation: Equation,
    x0: Point,
    marks: Float[Array, "d marks"],
    levels: np.ndarray,
    fading: tuple[float, float],
) -> tuple[Float[Array, "d marks"], Singular | None]:
    """The marks of these levels, moved out to such places. The two meshes fade from the levels `fading`."""
    if equation.reads("diffusion", "x"):
        marks = _to_where_it_stops(equation, x0, marks, levels, fading)
    if equation.geometry.mirrors and equation.reads("drift", "x"):
        marks = _to_poles(equation, x0, marks)
    if not (equation.stops and any(map(equation.is_curved_in_x, ("drift", "diffusion")))):
        return marks, None
    edges, singular = _to_attained_exits(equation, x0, marks[:, :: len(levels) - 1].T)
    return jnp.concatenate([edges[0, :, None], marks[:, 1:-1], edges[1, :, None]], 1), singular


def _to_where_it_stops(
    equation: Equation, x0: Point, marks: Array, levels: np.ndarray, fading: tuple[float, float]
) -> Array:
    """Outer marks that crowd just short of where the diffusion dies, as a square root's does, move there.

    They leave no room for fading, and an edge across which X still diffuses would make the mesh unstable.
    """
    d, fade = len(x0), np.argmax(levels <= fading[0])
    edges, starts = marks[:, :: len(levels) - 1], marks[:, fade :: len(levels) - 1 - 2 * fade][:, :2]

    def variance(value: Array, own: Array) -> Array:
        return (
            total(
                jnp.where(own, amplitudes(equation.sigma(equation.horizon / 2, jnp.where(own, value, x0))), 0)
            )
            ** 2
        )

    def stop(edge: Array, own: Array) -> Array:
        level, slope = jax.jvp(lambda value: variance(value, own), (edge,), (jnp.ones_like(edge),))
        move = -0.999 * level / slope
        return jnp.where(jnp.isfinite(variance(edge + move, own)), move, 0)

    moves = jax.vmap(jax.vmap(stop, (0, None)))(edges, jnp.eye(d, dtype=bool))
    outward = moves * np.array([-1, 1], x0.dtype)
    near = (outward > jnp.abs(edges - starts)) & (outward < _CLOSE * jnp.abs(edges - x0[:, None]))
    side = (np.arange(len(levels)) > len(levels) / 2)[None]
    near, edges = (jnp.where(side, a[:, 1:], a[:, :1]) for a in (near, edges + moves))
    return jnp.where(near & (levels >= fading[1]), edges, marks)


def _to_poles(equation: Equation, x0: Point, marks: Array) -> Array:
    """Outermost marks that end just short of a reflecting wall at which the drift has a pole move onto it.

    Such a drift, as that of radial coordinates, holds off the pilot far more than it does X.
    """
    geometry, edges = equation.geometry, jnp.stack([marks[:, 0], marks[:, -1]])
    mirrors = jnp.stack(geometry.reflecting.split()[0].bounds(x0))
    within = jnp.clip(edges, *geometry.split()[0].bounds(x0))
    gaps = (mirrors - edges) * np.array([[-1], [1]], x0.dtype)
    near = (gaps > 0) & (gaps < _NEAR * (within[1] - within[0]))

    def pace(value: Array, own: Array) -> Array:
        return jnp.abs(total(jnp.where(own, equation.b(equation.horizon / 2, jnp.where(own, value, x0)), 0)))

    places = jnp.concatenate([edges, jnp.where(near, mirrors + (edges - mirrors) / 100, edges)])
    paces = jax.vmap(jax.vmap(pace), (0, None))(places, jnp.eye(len(x0), dtype=bool))
    edges = jnp.where(near & (paces[2:] > _POLE * paces[:2]), mirrors, edges)
    return jnp.concatenate([edges[0, :, None], marks[:, 1:-1], edges[1, :, None]], 1)


def _to_attained_exits(equation: Equation, x0: Point, edges: Float[Array, "2 d"]) -> tuple[Array, Singular]:
    """The pilot's edges, of which those move on that end short of an exit that X attains.

    Where the diffusion dies, or the drift has a pole, an inward drift holds off the pilot more than X.
    """
    outward = np.array([[-1], [1]], x0.dtype)
    spreads = _SPREADS * amplitudes(equation.sigma(equation.horizon / 2, x0)) * jnp.sqrt(equation.horizon)
    reach = jnp.fmax(jnp.abs(edges - x0) / _NEARLY, spreads)

    def at_time(t: Array) -> tuple[Face, Array, Array]:
        now = equation.at(t)
        limits = jnp.clip(x0 + outward * reach, *now.geometry.split()[0].bounds(x0))
        start = x0
        if equation.motion is not None:  # A wall may pass over x0.
            start = jnp.where((limits[0] < x0) & (x0 < limits[1]), x0, limits.mean(0))
        faces = faces_around(now, start, limits, t)
        return faces, faces.is_exit_wall | (faces.place != limits), start - faces.place

    count, moves = _TIMES if generator.varies_in_time(equation) else 1, equation.motion is not None
    shares = np.linspace(_INSET, 1 - _INSET, _MOVING_TIMES) if moves else (np.arange(count) + 0.5) / count
    faces, is_face, ways = jax.vmap(at_time)(equation.horizon * shares.astype(x0.dtype))
    is_met = is_face & faces.is_attained & (faces.dies | (faces.power < _SMOOTH))

    def furthest(outward_places: Array) -> Array:
        return jnp.where(is_met, outward_places, -jnp.inf).max(0)

    wanted = jnp.where(faces.is_exit_wall & (not moves), faces.place, faces.place - _PAST * ways)
    edges = outward * jnp.maximum(furthest(outward * wanted), outward * edges)
    singular = Singular((faces.is_exit_wall & (faces.power < _SMOOTH)).any(0), faces.power.min(0), ways[0])
    if moves:
        travels = furthest(faces.place) + furthest(-faces.place) > 0
        singular = singular._replace(is_met=is_met.any(0), travels=travels.any())
    return edges, singular
