"""The staggered grid of the solver along paths.

The driver and the noise of a step act at its midpoint, a node. X diffuses from each node to the next, with
half a step at either end. This is Strang's symmetric splitting, at the cost of a one-sided one: it halves the
error in W. Without noise it is of second order, as far as the steps of X and of f are.

Here each piece of a broken step counts as a step. After a jump of the data comes a piece of next to no
length, so that X does not diffuse across the jump in one go.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxbdsde.scheme.events import Events
from jaxbdsde.scheme.time_grid import APART, TimeGrid


class Node(NamedTuple):
    """One node, or a stack of all. Node 0 is time 0, where nothing acts; node n is in piece n - 1."""

    number: Int[Array, ""]
    t: Array
    h: Array  # The length of its piece.
    dw: Float[Array, " l"]
    centre: Array  # Of the interval over which X then diffuses.
    span: Array  # Its length.
    last: Int[Array, ""]  # The number of the last node that is used.


def nodes_of(grid: TimeGrid) -> Node:
    """The stack."""
    count, dtype = len(grid.dw), grid.h.dtype
    number, last = np.arange(count + 1, dtype=np.int32), np.int32(count) if grid.used is None else grid.used
    h, after = jnp.pad(grid.lengths, (1, 0)), jnp.where(number < last, jnp.pad(grid.lengths, (0, 1)), 0)
    span, start = (h + after) / 2, jnp.pad(jnp.asarray(grid.middles, dtype), (1, 0))
    t = jnp.where(number == 0, span / 2, start)
    dw = jnp.pad(grid.dw, ((1, 0), (0, 0)))
    return Node(jnp.asarray(number), t, h, dw, start + span / 2, span, jnp.full(count + 1, last))


def staggered_breaks(events: Events | None, every: int) -> Array | None:
    return events and jnp.concatenate([events.breaks(every), events.jumps + 1.5 * APART])


class Loop(NamedTuple):
    """How to run over nodes of which the last few may be copies that are not used."""

    padded: bool
    branches: bool  # A CPU skips them. A GPU would wait for its host to decide, so it discards their results.

    def if_used(self, node: Node, step: Callable[[Any], Any], carry: Any) -> Any:
        """The next carry and the output of a step. One that is not used does nothing, and puts out zeros."""
        if not self.padded:
            return step(carry)
        used = node.number <= node.last
        if not self.branches:
            after, output = step(carry)
            zeros = jax.tree.map(jnp.zeros_like, output)
            return jax.tree.map(lambda a, b: jnp.where(used, a, b), (after, output), (carry, zeros))
        step = jax.jit(step)  # Traced once, for its shapes and for its values.
        zeros = jax.tree.map(lambda s: jnp.zeros(s.shape, s.dtype), step.eval_shape(carry)[1])
        return jax.lax.cond(used, step, lambda carry: (carry, zeros), carry)


def pick(stack: Any, n: Array) -> Any:
    """Entry n of each array."""
    return jax.tree.map(
        lambda a: jax.lax.dynamic_index_in_dim(a, n, keepdims=False, allow_negative_indices=False), stack
    )
