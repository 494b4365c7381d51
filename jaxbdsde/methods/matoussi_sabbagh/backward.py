"""The backward step of the paper's section 5.1.4. A prime marks the next time. On the paths still inside,

    R = Y' + g(t', X', Y', Z') dW
    Z = E[R dB] / h
    Y = E[R + h f(t, X, Y, Z)]          by Picard's iterations from zero

where E is the least-squares projection on the basis, and dB = sqrt(h) xi. Paths that have left keep Y, and
have Z = 0. In the step in which a path leaves, g reads its last point inside, where it is sure to be defined.
As in the paper's section 3, W is the external noise; its section 5 swaps the letters B and W.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxbdsde.jax_tools.derivatives import stop_gradient
from jaxbdsde.jax_tools.fusion import fusion_barrier
from jaxbdsde.jax_tools.sample import where_rows
from jaxbdsde.methods.base import Task
from jaxbdsde.methods.matoussi_sabbagh.likelihood import likelihood_terms
from jaxbdsde.regression.base import Basis, Points, Space, Values
from jaxbdsde.regression.hypercubes import Cells


class Triple(NamedTuple):
    """The paper's Theta, on each path."""

    x: Points
    y: Values
    z: Float[Array, "n k m"]


def backward_step(
    task: Task,
    basis: Basis,
    picard: int,
    n: Array,
    x: Points,
    xi: Float[Array, "n m"],
    alive: Bool[Array, " n"],
    later: Triple,
) -> Triple:
    """Theta at time n of the grid, from Theta at the next."""
    equation, h, t = task.equation, task.h, n.astype(task.h.dtype) * task.h
    space = basis.span(task.design_points(t, x, alive))
    r = later.y
    if equation.shapes.l:
        r += jnp.sum(jax.vmap(equation.g, (None, 0, 0, 0))(t + h, *later) * task.dw[n], -1)
    by_cell = isinstance(space, Cells) and not (task.differentiating or equation.reads("driver", "x"))
    if not (by_cell and equation.shapes.k * equation.shapes.m == 1):  # Otherwise R has one use.
        r = fusion_barrier(r)
    if by_cell and isinstance(space, Cells):
        # Y and Z are constant on each cell, so f is too, and is evaluated once for each.
        k, both = r.shape[1], space.means(jnp.concatenate([r, _by_normals(r, xi)], 1))
        mean, z = both[:, :k], both[:, k:].reshape(len(both), k, -1) / jnp.sqrt(h)
        y = _picard(task, picard, lambda f: f, t, jnp.zeros((len(z), x.shape[1]), x.dtype), mean, z)
        y, z = space.at_points(y, z.reshape(len(z), -1))
        return Triple(x, y + where_rows(~alive, later.y), z.reshape(later.z.shape))
    mean, slope, at = space.project(r), _times_normals(space.project, r, xi), x
    if task.differentiating:
        at = jnp.where(n == 0, task.region.center, x)  # The paths have no derivative, but x0 has.
        mean, slope = _with_likelihood_ratio(task, space, t, at, xi, r, mean, slope)
    z = slope / jnp.sqrt(h)
    y = _picard(task, picard, space.project, t, at, mean, z)
    return Triple(x, where_rows(alive, y, later.y), where_rows(alive, z))


def _picard(
    task: Task, count: int, project: Callable[[Values], Values], t: Array, x: Points, mean: Values, z: Array
) -> Values:
    """Iterate Y = mean + h E[f(t, X, Y, Z)] from zero."""
    equation = task.equation
    if "driver" not in equation.functions:
        return mean

    def iterate(_: int, y: Values) -> Values:
        return mean + task.h * project(jax.vmap(equation.f, (None, 0, 0, 0))(t, x, y, z))

    # A loop also keeps XLA from repeating a cell's work for each of its paths.
    return jax.lax.fori_loop(0, count if equation.reads("driver", "y") else 1, iterate, jnp.zeros_like(mean))


def _times_normals(
    project: Callable[[Values], Values], r: Values, xi: Float[Array, "n m"]
) -> Float[Array, "rows k m"]:
    """E[R xi]."""
    return project(_by_normals(r, xi)).reshape(-1, r.shape[1], xi.shape[1])


def _by_normals(r: Values, xi: Float[Array, "n m"]) -> Float[Array, "n k*m"]:
    return (r[:, :, None] * xi[:, None, :]).reshape(len(xi), -1)


def _with_likelihood_ratio(
    task: Task, space: Space, t: Array, x: Points, xi: Array, r: Values, mean: Values, slope: Array
) -> tuple[Values, Float[Array, "n k m"]]:
    """The same E[R] and E[R xi], with the derivatives that they owe to the law of the step."""
    # The noise of the paper's slope is of the size of Y, and would correlate with the score.
    centred = _times_normals(space.project, stop_gradient(r - mean), xi)
    for_mean, for_slope = likelihood_terms(task.equation, t, task.h, x, xi, r, mean, centred)
    for_slope = space.project(for_slope.reshape(len(x), -1)).reshape(slope.shape)
    return mean + space.project(for_mean), slope + for_slope
