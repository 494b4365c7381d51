"""One solve on one mesh and one grid of times: u goes backward, and then the law of X goes forward."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxbdsde.jax_tools.derivatives import stop_gradient
from jaxbdsde.methods.base import Task
from jaxbdsde.methods.mesh.assumptions import broken_on_mesh
from jaxbdsde.methods.mesh.backward import backward
from jaxbdsde.methods.mesh.forward import Laws, forward
from jaxbdsde.methods.mesh.space import SplineSpace
from jaxbdsde.methods.mesh.steps import LinearSteps, is_dense, least_doublings
from jaxbdsde.methods.mesh.tuning import Tuning
from jaxbdsde.model.geometry import Point
from jaxbdsde.regression.b_splines import BSplines
from jaxbdsde.scheme.time_grid import TimeGrid


class Sweep(NamedTuple):
    """Times are the edges of the grid's pieces."""

    splines: BSplines
    us: Float[Array, "times k n"]
    at_start: Float[Array, "k 1+d"]  # u and its gradient, at time 0 and x0.
    # Nothing below has a derivative or feeds y0, so under `jit` it costs nothing unless it is read.
    near: Float[Array, "times k 1+d+probes"]  # The same at all times, and then u at the probes.
    laws: Laws
    flags: Array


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
    doublings = least_doublings(d, task.steps) + tuning.doublings
    dense = is_dense(d, space.size)
    operators = LinearSteps(space, equation, grid, doublings, dense, tuning.lenders)
    first, later, added = backward(operators, task.differentiating, skips)
    us = jnp.concatenate([first[None], later])

    points = x0[:, None] if probes is None else jnp.concatenate([x0[:, None], probes], 1)
    functions = space.splines.products(points, gradients=True)
    at_start = first @ functions[:, 0].T

    operators, functions, plain = operators.constant(), stop_gradient(functions), stop_gradient(us)
    near = plain.reshape(-1, space.size) @ jnp.concatenate([functions[:, 0], functions[0, 1:]]).T
    task, space, start = (
        stop_gradient(dataclasses.replace(task, differentiating=False)),
        operators.space,
        functions[0, 0],
    )
    if task.region.kind != "point":
        start += space.loads(jax.vmap(task.region.contains, 1)(space.x)[None].astype(start.dtype))[0]
        start /= start.sum()
    laws = forward(operators, start, stop_gradient(added), task.on_cpu)
    flags = broken_on_mesh(task, space, operators.grid, plain, laws.laws, unestimated=probes is None)
    return Sweep(space.splines, us, at_start, near.reshape(*us.shape[:2], -1), laws, flags)
