"""One solve on one mesh and one grid of times: u goes backward, and then the law of X goes forward."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxbdsde.jax_tools.derivatives import stop_gradient
from jaxbdsde.methods.base import Task
from jaxbdsde.methods.mesh.assumptions import broken_on_mesh
from jaxbdsde.methods.mesh.backward import backward
from jaxbdsde.methods.mesh.course import Course
from jaxbdsde.methods.mesh.forward import Laws, forward
from jaxbdsde.methods.mesh.quadrature import missed_over_time, needs_finer_rule
from jaxbdsde.methods.mesh.space import SplineSpace
from jaxbdsde.methods.mesh.steps import is_dense, least_doublings
from jaxbdsde.methods.mesh.tuning import Tuning
from jaxbdsde.model.dates import has_dates
from jaxbdsde.model.geometry import Point
from jaxbdsde.regression.b_splines import BSplines
from jaxbdsde.scheme.generator import varies_in_time
from jaxbdsde.scheme.time_grid import TimeGrid

# By dimension. Each date leaves a kink or a jump, which the next piece has to smooth as X would. So do the
# short waves of a noise.
_ROUGH_DOUBLINGS = {1: 3, 2: 2}


class Sweep(NamedTuple):
    """Times are the edges of the grid's pieces."""

    splines: BSplines
    us: Float[Array, "times k n"]
    at_start: Float[Array, "k 1+d"]  # u and its gradient, at time 0 and x0.
    # Nothing below has a derivative or feeds y0, so under `jit` it costs nothing unless it is read.
    near: Float[Array, "times k 1+d+probes"]  # The same at all times, and then u at the probes.
    laws: Laws
    flags: Array
    knots: Float[Array, "times d cells+1"] | None = None  # If they move.
    failure: Array | None = None  # Beyond values that are not finite.
    is_singular: Array | None = None  # 1 if the diffusion dies on a curved exit, or else 0.
    missed: Float[Array, " k"] | None = None  # Of y0, by the Gauss points, where a coefficient may jump.


def sweep(
    task: Task,
    x0: Point,
    space: SplineSpace,
    grid: TimeGrid,
    tuning: Tuning,
    probes: Float[Array, "d probes"] | None,
) -> Sweep:
    """`probes` is None if no other solve will be compared with this one."""
    equation, d, skips = task.equation, len(x0), task.on_cpu and not task.differentiating
    doublings = least_doublings(d, task.steps * tuning.splits) + tuning.doublings
    if has_dates(equation) or (equation.has_modes and d == 1 and not varies_in_time(equation)):
        doublings = max(doublings, _ROUGH_DOUBLINGS.get(d, 1))
    course = Course(
        space, equation, grid, x0, doublings, is_dense(d, space.size), tuning.lenders, task.on_cpu
    )
    us, added = backward(course, task, skips)

    points = x0[:, None] if probes is None else jnp.concatenate([x0[:, None], probes], 1)
    splines = space.splines if course.knots is None else BSplines.on(course.knots[0])
    functions = splines.products(points, gradients=True, recovered=task.order > 1)
    at_start = read_at_start(task, us[0], functions[:, 0])

    knots, plain, functions, points = stop_gradient((course.knots, us, functions, points))
    task = stop_gradient(dataclasses.replace(task, differentiating=False))
    space, grid, start = stop_gradient((space, grid, functions[0, 0]))
    if knots is None:
        near = (plain.reshape(-1, space.size) @ read_near(functions).T).reshape(*us.shape[:2], -1)
    else:
        near = jax.lax.map(
            functools.partial(_near_then, task, points), (plain, knots, grid.edges), batch_size=16
        )
    if task.region.kind != "point":
        start += space.loads(jax.vmap(task.region.contains, 1)(space.x)[None].astype(start.dtype))[0]
        start /= start.sum()
    added = jnp.zeros_like(plain[1:]) if added is None else stop_gradient(added)
    laws = forward(course.of_x(), start, plain, added if course.is_plain else None, task.on_cpu)
    flags = broken_on_mesh(task, space, grid, plain, laws.laws, unestimated=probes is None)
    missed = None
    if probes is not None and needs_finer_rule(task):
        missed = missed_over_time(task.equation, points[:, 0], space, grid, plain, laws.laws, knots)
    return Sweep(splines, us, at_start, near, laws, flags, course.knots, missed=missed)


def read_at_start(
    task: Task, c: Float[Array, "k n"], functions: Float[Array, "1+d n"]
) -> Float[Array, "k 1+d"]:
    """u and its gradient. For second derivatives they are taken about u, as in `centred_sums`."""
    if task.order < 2:
        return c @ functions.T
    level = stop_gradient(c @ functions[:1].T)
    return (c - level) @ functions.T + level * np.eye(1, len(functions), dtype=c.dtype)


def read_near(functions: Float[Array, "1+d points n"]) -> Float[Array, "d+points n"]:
    """The splines and their gradients at the first point, and the splines at the others."""
    return jnp.concatenate([functions[:, 0], functions[0, 1:]])


def _near_then(task: Task, points: Array, edge: tuple[Array, Array, Array]) -> Array:
    """On the knots of one time. Points that the domain has left by then do not count."""
    u, knots, t = edge
    inside = jax.vmap(task.equation.at(t).geometry.contains, 1)(points)
    inside &= jnp.all((points >= knots[:, :1]) & (points <= knots[:, -1:]), 0) | (t == 0)
    return u @ read_near(jnp.where(inside[:, None], BSplines.on(knots).products(points, gradients=True), 0)).T
