"""The failures and the broken assumptions of a fit and of a pass."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxbdsde.jax_tools.derivatives import stop_gradient
from jaxbdsde.methods import diagnostics
from jaxbdsde.methods.base import Task
from jaxbdsde.methods.paths.backward import FitByNode
from jaxbdsde.methods.paths.time_grid import Node
from jaxbdsde.model.status import Failure, Status, WarningFlag, flag
from jaxbdsde.scheme.time_grid import TimeGrid

_FEWEST_PER_FUNCTION = 5  # Paths. A fit then keeps a fifth of the variance of its targets.


def of_sweep(task: Task, basis: Any, nodes: Node, sweep: FitByNode, has_error: bool) -> Status:
    """The assumptions are judged by the user's step, whatever the fit's."""
    x, y, z = [jnp.moveaxis(a[1:], -1, 1) for a in sweep.probes]
    alive = jnp.broadcast_to(nodes.used[1:, None], x.shape[:2])
    shares = nodes.h[1:] / nodes.h.max()
    grid = TimeGrid(task.h, nodes.t[1:], nodes.dw[1:], shares, nodes.used.sum() - 1)
    flags = diagnostics.broken_assumptions(task, grid, None if has_error else 2, x, y, z, alive)
    few = task.sample.size < _FEWEST_PER_FUNCTION * basis.size(task.equation.shapes.d)
    # At a point, the fit at time 0 is on copies of that point, and is not read.
    broken = sweep.broken & (nodes.number >= (task.region.kind == "point"))
    latest = jnp.max(jnp.where(broken, nodes.t, 0))
    return _failure(task, Failure.BACKWARD, broken.any(), latest, flags | flag(WarningFlag.FEW_PATHS, few))


def of_pass(task: Task, nodes: Node, failed: Float[Array, "nodes 2"]) -> list[Status]:
    """Of X, and of R."""
    bad = ~jnp.isfinite(failed.T)
    times = jnp.min(jnp.where(bad, nodes.t, task.equation.horizon), 1)
    kinds = Failure.FORWARD, Failure.BACKWARD
    return [_failure(task, kind, bad[i].any(), times[i], 0) for i, kind in enumerate(kinds)]


def _failure(task: Task, kind: Failure, failed: Array, t: Array, flags: Any) -> Status:
    step = jnp.minimum(stop_gradient(t / task.h).astype(jnp.int32), task.steps - 1)
    return Status(jnp.int32(kind) * failed, jnp.where(failed, step, -1), jnp.int32(flags))
