"""Sums over the paths of a Newton step, block by block."""

import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, UInt32

from jaxbdsde.jax_tools import draws
from jaxbdsde.jax_tools.derivatives import stop_gradient
from jaxbdsde.jax_tools.packing import unpacked
from jaxbdsde.jax_tools.sample import Sample
from jaxbdsde.methods.base import Task
from jaxbdsde.methods.paths.estimate import Sums
from jaxbdsde.methods.paths.newton import is_sketched, skeletons, walk
from jaxbdsde.methods.paths.sketch import sketched
from jaxbdsde.methods.paths.time_grid import Loop


class Starts(NamedTuple):
    """Path i sets out from start i modulo their number."""

    x: Float[Array, "d starts"]
    y: Float[Array, "k starts"]  # The fit's value there.
    unit: Array  # The size of y. In that unit no square leaves float32.

    @classmethod
    def of(cls, x: Array, y: Array, sweep: Any) -> "Starts":
        size = jnp.abs(sweep.probes[1]).max()
        return cls(x, y, jnp.where(size > 1e-30, size, 1))


class Pass(NamedTuple):
    """Which paths go along which stops."""

    stops: Any  # A stack of `Stop`, which may be packed.
    # The paths before the first number follow the control. Those from the second to the third have X's own
    # law. The last picks their random numbers.
    numbers: UInt32[Array | np.ndarray, "4"]


def stacks(task: Task, check: bool) -> bool:
    """Whether one piece of compiled code serves both grids. It has branches, which only suit a CPU."""
    return check and task.on_cpu and not (task.staged or task.differentiating)


def in_one_loop(fn: Callable[[Any], Any], items: list[Any]) -> list[Any]:
    """`fn` of each of some items of the same shapes."""
    stack = jax.lax.map(fn, jax.tree.map(lambda *a: jnp.stack(a), *items))
    return [jax.tree.map(operator.itemgetter(i), stack) for i in range(len(items))]


def sums_of(
    task: Task, sample: Sample, loop: Loop, sweep: Any, starts: Starts, key: Array, one: Pass
) -> Sums:
    """Over a `sample` that has at least the paths of this pass."""
    groups, (count, first, last, stream) = starts.x.shape[1], one.numbers

    @jax.jit  # Traced once, for its shapes and for its values.
    def block(index: Array) -> Sums:
        for_y0, for_law = index < count, (index >= first) & (index < last)
        member = index % groups == jnp.arange(groups, dtype=index.dtype)[:, None]
        x, y = (a[:, index % groups] if groups > 1 else jnp.repeat(a, len(index), 1) for a in starts[:2])
        skeleton = skeletons(task, key, index // groups, sample.rows * sample.shards, aligned=False)
        own = draws.key_for(key, draws.Use.RESIDUALS, stream)
        ends, by_node = walk(task, loop, one.stops, sweep, own, index, x, skeleton, for_y0, for_law)
        parts = [
            ends.total - stop_gradient(y),
            ends.martingale,
            *(() if ends.controls is None else ends.controls),
        ]
        if is_sketched(task):
            parts.append(sketched(task, unpacked(sweep).kappa, skeleton) - stop_gradient(y))
        columns = jnp.where(for_y0, jnp.stack([1 + 0 * y, *(a / starts.unit for a in parts)], 1), 0)
        by_start = jnp.where(member[:, None, None], columns, 0) if groups > 1 else columns[None]
        moments = jnp.sum(by_start[:, :, :, None] * columns[:, None], -1)
        gap = None if ends.gap is None else jnp.where(for_y0, ends.gap / starts.unit, 0).sum(1)
        return Sums(moments, columns @ ends.score.T, ends.slopes / stop_gradient(starts.unit), by_node, gap)

    def unless_empty(index: Array) -> Any:
        zeros = jax.tree.map(lambda s: jnp.zeros(s.shape, s.dtype), block.eval_shape(index))
        return jax.lax.cond(index[0] < jnp.maximum(count, last), block, lambda _: zeros, index)

    return sample.sum(unless_empty if loop.branches and not task.differentiating else block, sample.index())  # type: ignore[no-any-return]
