"""Ways to write array code that XLA turns into good loops.

The reductions help on any platform. `fusion_barrier` and `long_total` do something only on a CPU.
"""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

SHORT = 4  # Terms. It covers the coordinates of a mesh, and keeps traces short.


_BARRIER = core.Primitive("fusion_barrier")


def fusion_barrier(tree: Any) -> Any:
    """The same values, computed once.

    XLA's CPU compiler fuses a copy of cheap code into each of its uses, which can multiply the work by the
    size of a basis. Other platforms weigh the cost of a copy, and there this does nothing.
    """
    return jax.tree.map(_BARRIER.bind, tree)


def apart(values: Array) -> Array:
    """Likewise, and in a shape of their own, for the reason that `not_in_place` gives."""
    return _BARRIER.bind(values, spare=2)  # type: ignore[no-any-return]


def small_integer_barrier(values: Array) -> Array:
    """For int32 from 0 to below 2^23. They pass as the fraction of a float, whose division vectorises."""
    as_floats = jax.lax.bitcast_convert_type(values | 0x3F800000, np.float32)
    return jax.lax.bitcast_convert_type(fusion_barrier(as_floats), np.int32) & 0x7FFFFF


def _divided_by_one(value: Array, spare: int = 0) -> Array:
    """XLA never copies a division, and cannot see that this divisor is one. It has `spare` axes."""
    if spare:
        return _divided_by_one(value.reshape((1,) * spare + value.shape)).reshape(value.shape)
    real = value == value if eqx.is_inexact_array(value) else (value | 1) != 0
    return jax.lax.div(value, jax.lax.select(real, jax.lax.full_like(value, 1), value))


_BARRIER.def_impl(lambda value, spare=0: jnp.asarray(value))
_BARRIER.def_abstract_eval(lambda value, spare=0: value)
ad.deflinear2(_BARRIER, lambda cotangent, _, **spare: [_BARRIER.bind(cotangent, **spare)])
batching.defvectorized(_BARRIER)
mlir.register_lowering(_BARRIER, lambda _, value, spare=0: [value])
mlir.register_lowering(_BARRIER, mlir.lower_fun(_divided_by_one, multiple_results=False), "cpu")


_UNMERGED = core.Primitive("unmerged")


def unmerged(values: Array) -> Array:
    """The same values, which on a GPU are stored. A CPU needs nothing.

    For a GPU, XLA merges products that share a factor, and then takes three kernels to join and part them.
    It also computes the terms of a scatter again for each column.
    """
    return _UNMERGED.bind(values)  # type: ignore[no-any-return]


_UNMERGED.def_impl(jnp.asarray)
_UNMERGED.def_abstract_eval(lambda values: values)
ad.deflinear2(_UNMERGED, lambda cotangent, _: [unmerged(cotangent)])
batching.defvectorized(_UNMERGED)
mlir.register_lowering(_UNMERGED, mlir.lower_fun(jax.lax.optimization_barrier, multiple_results=False))
mlir.register_lowering(_UNMERGED, lambda _, values: [values], "cpu")


def not_in_place(matrix: Array, columns: Array, precision: Any) -> Array:
    """Their product, with a spare row on a CPU.

    XLA lets a result overwrite an operand of the same shape, and its LLVM emitters then do not vectorise.
    Elsewhere the matrix seems to depend on the columns, so that under `vmap` they need no transposes.
    """

    def plain(matrix: Array, columns: Array) -> Array:
        return jax.lax.dot(matrix, columns, precision=precision)

    def roomy(matrix: Array, columns: Array) -> Array:
        return plain(fusion_barrier(jnp.pad(matrix, ((0, 1), (0, 0)))), columns)[:-1]

    def batched(matrix: Array, columns: Array) -> Array:
        return plain(jnp.where(columns[0, 0] > 0, matrix, matrix) if columns.size else matrix, columns)

    return jax.lax.platform_dependent(matrix, columns, cpu=roomy, default=batched)  # type: ignore[no-any-return]


def _reduction(pair: Callable[..., Array], whole: Callable[..., Array]) -> Callable[..., Array]:
    """Along a short axis, written out term by term: that fuses and vectorises, and a reduction does not."""

    def reduce(values: Array, axis: int = -1) -> Array:
        if not 0 < values.shape[axis] <= SHORT:
            return whole(values, axis)
        axis %= values.ndim
        return functools.reduce(
            pair, [jax.lax.index_in_dim(values, i, axis, False) for i in range(values.shape[axis])]
        )

    return reduce


total = _reduction(jax.lax.add, jnp.sum)
least = _reduction(jax.lax.min, jnp.min)


def dot(a: Array, b: Array) -> Array:
    """The sum of a * b along the last axis."""
    if a.shape[-1] > SHORT:
        return jnp.sum(a * b, -1)
    return functools.reduce(jnp.add, [a[..., i] * b[..., i] for i in range(a.shape[-1])])


def long_total(values: Array) -> Array:
    """The sum along a long last axis.

    XLA's CPU compiler takes 25 ms over a reduction or a product with one column, and none over a product
    with two, which goes to a library.
    """

    def by_product(values: Array) -> Array:
        ones = np.eye(1, 2, dtype=values.dtype).repeat(values.shape[-1], 0)
        return (values.reshape(-1, values.shape[-1]) @ ones)[:, 0].reshape(values.shape[:-1])

    return jax.lax.platform_dependent(values, cpu=by_product, default=lambda values: values.sum(-1))
