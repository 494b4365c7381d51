"""A sum that a CPU computes as a product with ones.

XLA fuses the terms of a reduction into it, and then does not vectorise them. A product has them stored first.
With two rows of ones it goes to a library, which needs no compilation.
"""

import math
from typing import Any

import numpy as np
from jax import lax
from jax.extend import core
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

_SUM = core.Primitive("sum_by_product")


def by_product(values: Array, axes: tuple[int, ...]) -> Array:
    """The sum over these axes."""
    return _SUM.bind(values, axes=axes)  # type: ignore[no-any-return]


def reduced_shape(values: Any, axes: tuple[int, ...]) -> Any:
    """The abstract value of a reduction over these axes."""
    return lax.reduce_sum_p.abstract_eval(values, axes=axes, out_sharding=None)[0]


def _on_a_cpu(values: Array, axes: tuple[int, ...]) -> Array:
    kept = [i for i in range(values.ndim) if i not in axes]
    shape, count = [values.shape[i] for i in kept], math.prod(values.shape[i] for i in axes)
    ones = np.ones((2, count), values.dtype)
    if values.ndim - 1 in axes:
        rows = lax.reshape(values, (math.prod(shape), count), (*kept, *axes))
        return lax.reshape(lax.slice_in_dim(lax.dot(rows, ones.T, precision="highest"), 0, 1, axis=1), shape)
    columns = lax.reshape(values, (count, math.prod(shape)), (*axes, *kept))
    return lax.reshape(lax.slice_in_dim(lax.dot(ones, columns, precision="highest"), 0, 1), shape)


def _transposed(cotangent: Array, values: Any, axes: tuple[int, ...]) -> list[Array]:
    shape = values.aval.shape
    return [lax.broadcast_in_dim(cotangent, shape, [i for i in range(len(shape)) if i not in axes])]


def _batched(values: Any, mapped: Any, axes: tuple[int, ...]) -> tuple[Array, int]:
    axes = tuple(int(axis + (axis >= mapped[0])) for axis in axes)
    return by_product(values[0], axes), mapped[0] - sum(a < mapped[0] for a in axes)


_SUM.def_impl(lax.reduce_sum)
_SUM.def_abstract_eval(reduced_shape)
ad.deflinear2(_SUM, _transposed)
batching.primitive_batchers[_SUM] = _batched
mlir.register_lowering(_SUM, mlir.lower_fun(lax.reduce_sum, multiple_results=False))
mlir.register_lowering(_SUM, mlir.lower_fun(_on_a_cpu, multiple_results=False), "cpu")
