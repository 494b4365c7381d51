"""The backward step of the paper's section 5.1.4. A prime marks the next time. On the paths still inside,

    R = Y' + g(t', X', Y', Z') dW
    Z = E[R dB] / h
    Y = E[R + h f(t, X, Y, Z)]          by Picard's iterations from zero

where E is the least-squares projection on the basis, and dB = sqrt(h) xi. Paths that have left keep Y, and
have Z = 0. In the step in which a path leaves, g reads its last point inside, where it is sure to be defined.
As in the paper's section 3, W is the external noise; its section 5 swaps the letters B and W.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxbdsde.jax_tools.derivatives import stop_gradient
from jaxbdsde.jax_tools.fusion import fusion_barrier, unmerged
from jaxbdsde.jax_tools.sample import where_rows
from jaxbdsde.methods.base import Task
from jaxbdsde.methods.diagnostics import PROBES
from jaxbdsde.methods.matoussi_sabbagh.forward import UNROLLED
from jaxbdsde.methods.matoussi_sabbagh.likelihood import likelihood_terms
from jaxbdsde.regression.base import Basis, Points, Space, Values
from jaxbdsde.regression.cells import look_up
from jaxbdsde.regression.hypercubes import Cells


class Triple(NamedTuple):
    """The paper's Theta, on each path."""

    x: Points
    y: Values
    z: Float[Array, "n k m"]


class Step(NamedTuple):
    """What a backward step finds."""

    theta: Triple
    probes: Triple  # Of the first few paths.
    total_y: Float[Array, " k"]  # Over all the paths.


def target(task: Task, n: Array, theta: Triple, was_alive: Bool[Array, " n"]) -> Values:
    """R for the step that ends at time n of the grid. On a path that had left before, it is Y."""
    if not task.equation.shapes.l:
        return theta.y
    g = jax.vmap(task.equation.g, (None, 0, 0, 0))(n.astype(task.h.dtype) * task.h, *theta)
    return theta.y + where_rows(was_alive, jnp.sum(g * task.dw[n - 1], -1))


def backward_step(
    task: Task,
    basis: Basis,
    picard: int,
    n: Array,
    x: Points,
    xi: Float[Array, "n m"],
    alive: Bool[Array, " n"],
    r: Values,
) -> Step:
    """Time n of the grid, from R."""
    h, t = task.h, n.astype(task.h.dtype) * task.h
    space = basis.span(task.design_points(t, x, alive))
    if isinstance(space, Cells) and not (task.differentiating or task.equation.reads("driver", "x")):
        return _step_by_cell(task, space, picard, t, x, xi, alive, r)
    mean, slope, at = space.project(r), _times_normals(space.project, r, xi), x
    if task.differentiating:
        at = jnp.where(n == 0, task.region.center, x)  # The paths have no derivative, but x0 has.
        mean, slope = _with_likelihood_ratio(task, space, t, at, xi, r, mean, slope)
    z = slope / jnp.sqrt(h)
    y = where_rows(alive, _picard(task, picard, space.project, t, at, mean, z), r)
    theta = Triple(x, y, where_rows(alive, z))
    probes = jax.tree.map(lambda a: task.sample.head(a, PROBES), theta)
    return Step(theta, probes, task.sample.exchange(y.sum(0)))


def _step_by_cell(
    task: Task, cells: Cells, picard: int, t: Array, x: Points, xi: Array, alive: Array, r: Values
) -> Step:
    """Y and Z are constant on each cell, so an f that does not read x is too, and is evaluated once there."""
    of_r, of_r_xi, counts = cells.sums_and_counts(r, unmerged(_by_normals(r, xi)))
    mean, z = of_r / jnp.maximum(counts, 1), of_r_xi / jnp.maximum(counts, 1) / jnp.sqrt(task.h)
    anywhere, z = jnp.zeros((len(z), x.shape[1]), x.dtype), z.reshape(*mean.shape, -1)
    y = _picard(task, picard, lambda f: f, t, anywhere, mean, z)

    def theta(x: Points, y: Values, flat_z: Values) -> Triple:
        return Triple(x, y, flat_z.reshape(len(x), *z.shape[1:]))

    tables = y, z.reshape(len(z), -1)
    own_y, own_z = cells.at_points(*tables)
    every = theta(x, *fusion_barrier((where_rows(alive, own_y, r), own_z)))
    head = functools.partial(task.sample.head, count=PROBES)
    # If the probes are read from Theta, XLA stores it. A CPU then vectorises g; a GPU would lose two passes.
    probes = jax.tree.map(head, every) if task.on_cpu else theta(head(x), *look_up(head(cells.cell), tables))
    is_inside = (counts[:, 0] > 0) & (np.arange(len(y)) < len(y) - 1)  # The last cell holds the other paths.
    return Step(every, probes, where_rows(is_inside, counts * y, of_r).sum(0))


def _picard(
    task: Task, count: int, project: Callable[[Values], Values], t: Array, x: Points, mean: Values, z: Array
) -> Values:
    """Iterate Y = mean + h E[f(t, X, Y, Z)] from zero."""
    equation = task.equation
    if "driver" not in equation.functions:
        return mean

    def iterate(_: int, y: Values) -> Values:
        return mean + task.h * project(jax.vmap(equation.f, (None, 0, 0, 0))(t, x, y, z))

    # On a CPU, a loop keeps XLA from repeating a cell's work for each path. On a GPU it costs kernels.
    count = count if equation.reads("driver", "y") else 1
    return jax.lax.fori_loop(0, count, iterate, jnp.zeros_like(mean), unroll=1 if task.on_cpu else UNROLLED)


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
