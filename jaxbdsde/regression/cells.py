"""Sums over the points of each cell, and look-ups by cell.

A TPU scatters slowly, so it masks and sums. A product with the mask would spread one NaN to every cell.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

Cell = Int[Array, " n"]

_FEW_COLUMNS = 4  # A CPU scatters so few faster two at a time, as complex numbers.
_CHAIN = 2048  # The most terms that go into one running sum, for accuracy in float32.


def sum_by_cell(cell: Cell, values: Float[Array, "n q"], count: int) -> Float[Array, "count q"]:
    return jax.lax.platform_dependent(
        cell,
        values,
        tpu=lambda cell, values: _masked_sum(cell, values, count),
        cpu=lambda cell, values: _scatter(cell, values, count, by_column=values.shape[1] <= _FEW_COLUMNS),
        default=lambda cell, values: _scatter(cell, values, count, by_column=False),
    )


def look_up(cell: Cell, tables: Any) -> Any:
    """Row `cell` of each of a pytree of tables."""

    return jax.lax.platform_dependent(
        cell,
        tables,
        tpu=lambda cell, tables: jax.tree.map(lambda table: _masked_look_up(cell, table), tables),
        default=lambda cell, tables: jax.tree.map(
            lambda t: t.at[cell].get(mode="promise_in_bounds", wrap_negative_indices=False), tables
        ),
    )


def _scatter(cell: Cell, values: Array, count: int, by_column: bool) -> Array:
    """Neighbouring points go to different lanes, which keeps each running sum short."""
    lanes = 2 ** int(math.log2(max(1, min(len(cell) // _CHAIN, 2**24 // count))))
    slot = cell * lanes + (jnp.arange(len(cell), dtype=jnp.int32) & (lanes - 1))

    def total(values: Array) -> Array:
        sums = jax.ops.segment_sum(values, slot, count * lanes, mode="promise_in_bounds")
        return sums.reshape(count, lanes, -1).sum(1)

    if not by_column:
        return total(values)
    columns, sums = jnp.unstack(values, axis=1), []
    for real, imaginary in zip(columns[::2], columns[1::2], strict=False):
        pair = total(jax.lax.complex(real, imaginary))
        sums += [pair.real, pair.imag]
    return jnp.concatenate(sums + [total(column) for column in columns[len(sums) :]], 1)


def _masked_sum(cell: Cell, values: Float[Array, "n q"], count: int) -> Float[Array, "count q"]:
    return jnp.where(_mask(cell, count), values.T[:, None], 0).sum(2).T


def _masked_look_up(cell: Cell, table: Float[Array, "count ..."]) -> Float[Array, "n ..."]:
    return jnp.where(_mask(cell, len(table)), table.T[..., None], 0).sum(-2).T


def _mask(cell: Cell, count: int) -> Bool[Array, "count n"]:
    return jnp.arange(count, dtype=cell.dtype)[:, None] == cell
