"""The mesh of a problem with no horizon, where X may go arbitrarily far.

On each side of each axis it ends where `steady_walk` does, and its knots are as dense as the strides.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxbdsde.jax_tools.derivatives import stop_gradient
from jaxbdsde.methods.mesh.attainment import faces_around
from jaxbdsde.methods.mesh.details import details_of
from jaxbdsde.methods.mesh.knots import MeshBox, around, laid
from jaxbdsde.methods.mesh.singular import Singular
from jaxbdsde.methods.mesh.steady_walk import walk_along
from jaxbdsde.model.equation import Equation
from jaxbdsde.model.geometry import Point
from jaxbdsde.model.region import Region

_SOONER = 8  # By so many strides, a mesh that checks the first one fades out.
_RAYS, _RUNGS = 64, 2.0 ** np.arange(-20, 20.1, 0.5)
_WALL_GRADING = 0.5


def steady_boxes(
    equation: Equation, region: Region, x0: Point, places: list[Array], stretch: Array | np.ndarray
) -> list[MeshBox]:
    """The arguments are those of `mesh_boxes`."""
    d, walls = len(x0), jnp.stack(equation.geometry.split()[0].bounds(x0))
    equation, region, x0, fixed = stop_gradient((equation, region, x0, walls))
    curved, (near, far) = equation.geometry.split()[1], _distances(equation, x0)
    limits = jnp.stack(equation.geometry.bounds(x0))
    if curved.parts:
        search = x0 + np.array([[-4], [4]], x0.dtype) * jnp.where(
            jnp.isfinite(far), far, 1e4 * jnp.fmin(near, 1e4)
        )
        found, closed = around(curved, jnp.clip(search, *fixed), x0)
        limits = jnp.where(closed, jnp.clip(found, *fixed), fixed)
    width = limits[1] - limits[0]
    scale = jnp.fmax(jnp.where(jnp.isfinite(near), near, 0), region.reach + jnp.abs(region.center - x0))
    signs, axes = jnp.array([-1, 1], x0.dtype), jnp.eye(d, dtype=bool)
    faces = faces_around(equation, x0, limits, equation.horizon) if equation.reads("diffusion", "x") else None
    walk = jax.vmap(
        jax.vmap(functools.partial(walk_along, equation, x0, stretch), (None, 0, 0, 0, 0, 0, 0)),
        (0, None, 0, 0, None, None, None),
    )
    ticks, costs, ends = walk(signs, axes, limits, faces, width, scale, region.reach)

    def tick(back: int) -> Float[Array, "2 d"]:
        return jnp.take_along_axis(ticks, jnp.maximum(ends - back, ends // 2)[..., None], 2)[..., 0]

    edges = tick(0)
    bounded = edges == limits
    walled = bounded & (limits == fixed)
    marks = jnp.concatenate([ticks[0, :, :0:-1], ticks[1]], 1)
    reached = jnp.cumsum(jnp.pad(jnp.concatenate([costs[0, :, ::-1], costs[1]], 1), ((0, 0), (1, 0))), 1)

    singular = faces and Singular(walled & faces.dies & faces.is_exit_wall, faces.power, x0 - edges)

    def at_places(s: Any) -> Array:
        grading = _WALL_GRADING * (walled & ~singular.is_so if singular else walled)[..., None]
        s = s + s * (1 - s) * (grading[1] * s - grading[0] * (1 - s))
        return jax.vmap(jnp.interp)(s * reached[:, -1:], reached, marks)

    boxes, details = [], details_of(curved, edges, x0)
    for i, knots in enumerate(laid(at_places, places, details, edges, walled, walls, singular)):
        inner = stop_gradient(knots[:, [1, -2]].T)  # X must halt within the last cell at the latest.
        unfaded = jnp.clip(tick(_SOONER if i else 0), *inner)
        halts = jnp.where(signs[:, None] * (tick(_SOONER // 2) - unfaded) * i > 0, tick(_SOONER // 2), edges)
        unfaded, halts = (jnp.where(bounded, edges, a) for a in (unfaded, halts))
        boxes.append(MeshBox(knots, walled, unfaded, halts, jnp.array(False)))
    return boxes


def _distances(equation: Equation, x0: Point) -> tuple[Array, Array]:
    """The least and the greatest from x0 to the boundary, along some rays. Either may be infinite."""
    if not equation.geometry.parts:
        return jnp.full((), jnp.inf, x0.dtype), jnp.full((), jnp.inf, x0.dtype)
    d, rungs = len(x0), _RUNGS.astype(x0.dtype)
    rays = np.concatenate(
        [np.eye(d), -np.eye(d), np.random.default_rng(0).standard_normal((_RAYS * (d > 1), d))]
    )
    rays = (rays / np.linalg.norm(rays, axis=1, keepdims=True)).astype(x0.dtype)
    inside = jax.vmap(jax.vmap(equation.geometry.contains))(x0 + rays[:, None] * rungs[:, None])
    found = jnp.where(inside, jnp.inf, rungs).min(1)
    return found.min(), found.max()
