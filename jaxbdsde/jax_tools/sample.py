"""The paths of one run that one device holds, and sums over all of them."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, UInt32

from jaxbdsde.jax_tools.reductions import by_product

PATH_AXIS = "paths"

_ROUND = 32  # Rows: a whole number of a CPU's vectors for each of two threads, and a GPU's warp.


@dataclasses.dataclass(frozen=True)
class Sample:
    """`size` paths, dealt out to `shards` devices and worked on in blocks of at most `block`.

    Each device holds whole blocks, so the last few of its rows may be padding.
    """

    size: int
    shards: int = 1
    block: int = 4096

    @property
    def blocks(self) -> int:
        return -(-self.size // (self.shards * self.block))

    @property
    def rows(self) -> int:
        """The number of rows on one device. XLA does not vectorise a loop that its threads share unevenly."""
        each = -(-self.size // (self.shards * self.blocks))
        return self.blocks * (each if each < 8 * _ROUND else _ROUND * -(-each // _ROUND))

    def resized(self, size: int, block: int | None = None) -> "Sample":
        return Sample(size, self.shards, block or self.block)

    def index(self) -> UInt32[Array, " rows"]:
        """The number of each row's path within the run."""
        first = jax.lax.axis_index(PATH_AXIS).astype(jnp.uint32) * self.rows if self.shards > 1 else 0
        return first + jnp.arange(self.rows, dtype=jnp.uint32)

    def real(self) -> Bool[Array, " rows"]:
        """Which rows are not padding."""
        return self.index() < self.size if self.rows * self.shards > self.size else jnp.ones(self.rows, bool)

    def map(self, fn: Callable[..., Any], *arrays: Any) -> Any:
        """`fn(*arrays)` for a function that works row by row, one block at a time."""
        if self.blocks == 1:
            return fn(*arrays)
        results = jax.lax.map(jax.checkpoint(lambda block: fn(*block)), self._split(arrays))
        return jax.tree.map(lambda a: a.reshape(self.rows, *a.shape[2:]), results)

    def sum(self, fn: Callable[..., Any], *arrays: Any) -> Any:
        """The total of `fn(*block)` over the blocks of all devices."""
        if self.blocks == 1:
            return self.exchange(fn(*arrays))
        blocks = self._split(arrays)
        part = jax.checkpoint(lambda block: fn(*block))  # Traced once, for its shapes and for its values.
        shapes = jax.eval_shape(part, jax.tree.map(lambda a: a[0], blocks))
        zero = jax.tree.map(lambda s: jnp.zeros(s.shape, s.dtype), shapes)
        total, _ = jax.lax.scan(
            lambda total, block: (jax.tree.map(jnp.add, total, part(block)), None), zero, blocks
        )
        return self.exchange(total)

    def mean(self, values: Array, mask: Array | None = None) -> Array:
        """The mean over the paths, or over those in `mask`; zero if there are none."""
        count = (
            self.size if mask is None else jnp.maximum(self.exchange(jnp.sum(mask)), 1).astype(values.dtype)
        )
        mask = self.real() if mask is None else mask
        return self.exchange(jnp.sum(where_rows(mask, values), 0)) / count

    def mean_last(self, values: Array) -> Array:
        """The mean over paths that lie along the last axis."""
        return self.exchange(by_product(self.without_padding(values), (values.ndim - 1,))) / self.size

    def without_padding(self, values: Array) -> Array:
        """Likewise, with zeros in place of the padding."""
        return jnp.where(self.real(), values, 0) if self.rows * self.shards > self.size else values

    def max(self, values: Array, mask: Array) -> Array:
        """The largest value over the paths in `mask`. It has no derivative."""
        largest = jax.lax.stop_gradient(jnp.max(where_rows(mask, values, -jnp.inf), 0))
        return jax.lax.pmax(largest, PATH_AXIS) if self.shards > 1 else largest

    def head(self, values: Array, count: int) -> Array:
        """The first `count` paths of the run, on every device."""
        count = min(count, self.size)
        if self.shards == 1:
            return values[:count]
        gathered = jax.lax.all_gather(values[: min(count, self.rows)], PATH_AXIS)
        return gathered.reshape(-1, *values.shape[1:])[:count]

    def head_last(self, values: Array, count: int) -> Array:
        """Likewise, of paths that lie along the last axis."""
        if self.shards == 1:
            return values[..., : min(count, self.size)]
        return jnp.moveaxis(self.head(jnp.moveaxis(values, -1, 0), count), 0, -1)

    def exchange(self, sums: Any) -> Any:
        """Add up sums over the devices."""
        return jax.lax.psum(sums, PATH_AXIS) if self.shards > 1 else sums

    def _split(self, arrays: Any) -> Any:
        return jax.tree.map(lambda a: a.reshape(self.blocks, self.rows // self.blocks, *a.shape[1:]), arrays)


def where_rows(mask: Bool[Array, " rows"], values: Array, other: Any = 0) -> Array:
    """`values` in the rows of `mask`, and `other` in the rest."""
    return jnp.where(mask.reshape(mask.shape + (1,) * (values.ndim - 1)), values, other)
