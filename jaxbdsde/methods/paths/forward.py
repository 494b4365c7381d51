"""The paths on which the solver regresses. They only say where a fit matters, and need not have X's law."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxbdsde.jax_tools import draws
from jaxbdsde.jax_tools.derivatives import stop_gradient
from jaxbdsde.jax_tools.fusion import total
from jaxbdsde.jax_tools.sample import where_rows
from jaxbdsde.methods.paths.time_grid import StaggeredTask, diffusion_interval
from jaxbdsde.regression.base import Points
from jaxbdsde.scheme.euler import weak_taylor_step
from jaxbdsde.scheme.forward_paths import ForwardPaths


def design_paths(task: StaggeredTask, key: Array) -> tuple[ForwardPaths, Points]:
    """The paths, whose record of step n is X at midpoint n; and their starts.

    A path that would leave stays put, so that all of them count in every regression.
    """
    task, index = stop_gradient(task), task.sample.index()
    geometry = task.equation.geometry
    start_steps = task.region.start_steps(draws.key_for(key, draws.Use.START_STEPS), index, task.last + 1)

    def advance(x: Points, n: Array) -> tuple[Points, Points]:
        step = functools.partial(weak_taylor_step, task.equation, *diffusion_interval(task, n - 1))
        end = jax.vmap(step)(x, path_normals(task, key, n - 1, index))
        moves = jax.vmap(geometry.contains)(end) & jnp.isfinite(total(end)) & (n >= start_steps)
        x = where_rows(moves, end, x)
        return x, x

    starts = task.region.scatter(geometry, draws.key_for(key, draws.Use.STARTS), index)
    return ForwardPaths(
        lambda x, n: task.if_used(n, functools.partial(advance, n=n), x), starts, task.steps, task.stride
    ), starts


def path_normals(task: StaggeredTask, key: Array, n: Array, index: Array) -> Float[Array, "n m"]:
    """Those that carry the paths from midpoint n to the next."""
    key = draws.key_for(key, draws.Use.PATHS, n + 1)
    return draws.normals(key, index, task.equation.shapes.m, task.h.dtype)
