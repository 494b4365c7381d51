"""Euler paths, stopped in a shrunk domain (the paper's sections 5.1.1 and 5.1.4).

    X' = X + b(t, X) h + sigma(t, X) dB
    tau = the first time of the grid at which dist(X, boundary) <= c0 sqrt(h) |n' sigma|

The shift makes up for the exits between two times of the grid. The paper takes it from Gobet and Menozzi.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxbdsde.jax_tools import draws
from jaxbdsde.jax_tools.derivatives import stop_gradient
from jaxbdsde.jax_tools.fusion import total
from jaxbdsde.jax_tools.sample import where_rows
from jaxbdsde.methods.base import Task
from jaxbdsde.model.equation import Value
from jaxbdsde.model.geometry import Point, pick_least
from jaxbdsde.regression.base import Points, Values
from jaxbdsde.scheme.euler import euler_terms
from jaxbdsde.scheme.forward_paths import ForwardPaths

C0 = 0.5826  # -zeta(1/2) / sqrt(2 pi)
UNROLLED = 4  # Turns of a short loop that an accelerator takes at once, with their state in registers.


class StoppedPaths(NamedTuple):
    x: Points  # A path that has left stays at its last point inside, where the user's functions are safe.
    exit_step: Int[Array, " n"]  # steps + 1 while it is inside.


def simulate(task: Task, key: Array, shift: bool) -> ForwardPaths:
    """The state is a `StoppedPaths`, and the record of a step is X at its start and its normals."""
    equation, geometry, h, steps = task.equation, task.equation.geometry, task.h, task.steps
    index = task.sample.index()

    def stays(t: Array, x: Point, end: Point) -> Bool[Array, ""]:
        inside = jnp.isfinite(total(end)) & geometry.contains(end)
        if shift and geometry.parts:
            safe = jnp.where(inside, end, x)
            inside &= geometry.clears(safe, equation.sigma(t, safe) * jnp.sqrt(h), C0)
        return inside

    def advance(paths: StoppedPaths, n: Array) -> tuple[StoppedPaths, Any]:
        xi = _normals(task, key, n, index)
        end = jax.vmap(_step, (None, None, 0, 0))(task, n, paths.x, xi)
        inside = jax.vmap(stays, (None, 0, 0))((n + 1).astype(h.dtype) * h, paths.x, end)
        exit_step = jnp.where((paths.exit_step > steps) & ~inside, n + 1, paths.exit_step)
        record = (paths.x, xi) if task.on_cpu else task.packed((paths.x, xi))
        return StoppedPaths(where_rows(exit_step > steps, end, paths.x), exit_step), record

    x = task.region.scatter(geometry, key, index)
    start = StoppedPaths(x, jnp.full(len(x), steps + 1, jnp.int32))
    return ForwardPaths(advance, start, steps, task.stride, 1 if task.on_cpu else UNROLLED)


def stopped_points(task: Task, key: Array, paths: StoppedPaths) -> Points:
    """X at tau. Drawing the last step again is cheaper than carrying its end through the loop."""

    def again(x: Point, n: Array, index: Array) -> Point:
        xi = _normals(task, key, n, index[None])[0]
        return jnp.where(n < task.steps, _step(task, jnp.minimum(n, task.steps - 1), x, xi), x)

    return jax.vmap(again)(paths.x, paths.exit_step - 1, task.sample.index())


def final_values(task: Task, paths: StoppedPaths, x_tau: Points) -> Values:
    """Phi at the horizon, or at the point of the boundary next to where a path stopped."""
    equation, geometry = task.equation, stop_gradient(task.equation.geometry)

    def value(x: Point, x_tau: Point, exit_step: Array) -> Value:
        if not geometry.parts:
            return equation.terminal(x)
        left, t = exit_step <= task.steps, jnp.minimum(exit_step, task.steps).astype(x.dtype) * task.h
        sigma = stop_gradient(equation.sigma(t, x) * jnp.sqrt(task.h))
        picks = pick_least(geometry.depths(x_tau, geometry.spreads(x_tau, sigma)))
        point = geometry.exit_point(picks, x_tau, sigma)
        return jnp.where(left, equation.boundary(t, jnp.where(left, point, x)), equation.terminal(x))

    return jax.vmap(value)(paths.x, x_tau, paths.exit_step)


def _normals(task: Task, key: Array, n: Array, index: Array) -> Float[Array, "n m"]:
    return draws.normals(draws.key_for(key, draws.Use.PATHS, n), index, task.equation.shapes.m, task.h.dtype)


def _step(task: Task, n: Array, x: Point, xi: Float[Array, " m"]) -> Point:
    drift, noise = euler_terms(task.equation, n.astype(x.dtype) * task.h, task.h, x, xi)
    return x + drift + jnp.sqrt(task.h) * noise
