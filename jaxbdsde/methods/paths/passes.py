"""Sums over the paths of a Newton step, block by block."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxbdsde.jax_tools import draws
from jaxbdsde.jax_tools.derivatives import stop_gradient
from jaxbdsde.jax_tools.sample import Sample
from jaxbdsde.methods.base import Task
from jaxbdsde.methods.paths.backward import Sweep
from jaxbdsde.methods.paths.estimate import Sums
from jaxbdsde.methods.paths.newton import Stop, skeletons, walk
from jaxbdsde.methods.paths.time_grid import Loop


class Starts(NamedTuple):
    """Path i sets out from start i modulo their number."""

    x: Float[Array, "d starts"]
    y: Float[Array, "k starts"]  # The fit's value there.
    unit: Array  # The size of y. In that unit no square leaves float32.


class Pass(NamedTuple):
    """The first `count` paths follow the control. Those from `law[0]` to `law[1]` have X's own law."""

    stops: Stop
    count: Int[Array, ""]
    law: Int[Array, "2"]
    stream: Int[Array, ""]


def sums_of(
    task: Task, sample: Sample, loop: Loop, sweep: Sweep, starts: Starts, key: Array, one: Pass
) -> Sums:
    """Over a `sample` that has at least the paths of this pass."""
    groups = starts.x.shape[1]

    @jax.jit  # Traced once, for its shapes and for its values.
    def block(index: Array) -> Sums:
        for_y0, for_law = index < one.count, (index >= one.law[0]) & (index < one.law[1])
        member = index % groups == jnp.arange(groups, dtype=index.dtype)[:, None]
        x, y = (a[:, index % groups] if groups > 1 else jnp.repeat(a, len(index), 1) for a in starts[:2])
        skeleton = skeletons(task, key, index // groups, sample.rows * sample.shards)
        own = draws.key_for(key, draws.Use.RESIDUALS, one.stream)
        ends, by_node = walk(task, loop, one.stops, sweep, own, index, x, skeleton, for_y0, for_law)
        columns = [ends.total - stop_gradient(y), ends.martingale]
        columns = jnp.where(for_y0, jnp.stack([1 + 0 * y, *(a / starts.unit for a in columns)], 1), 0)
        by_start = jnp.where(member[:, None, None], columns, 0) if groups > 1 else columns[None]
        moments = jnp.sum(by_start[:, :, :, None] * columns[:, None], -1)
        return Sums(moments, columns @ ends.score.T, by_node)

    def unless_empty(index: Array) -> Any:
        zeros = jax.tree.map(lambda s: jnp.zeros(s.shape, s.dtype), block.eval_shape(index))
        return jax.lax.cond(index[0] < jnp.maximum(one.count, one.law[1]), block, lambda _: zeros, index)

    return sample.sum(unless_empty if loop.padded and loop.branches else block, sample.index())  # type: ignore[no-any-return]
