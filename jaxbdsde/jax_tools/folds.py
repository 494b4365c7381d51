"""Maxima, minima and products along an axis that is not the last.

XLA's CPU compiler does not vectorise these reductions. So there they are operations between slices.
"""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

from jaxbdsde.jax_tools.fusion import SHORT, apart, fusion_barrier
from jaxbdsde.jax_tools.reductions import reduced_shape

_FOLD = core.Primitive("fold")
_PAIRS = {"reduce_max": lax.max, "reduce_min": lax.min, "reduce_prod": lax.mul}
_SLICES = 8  # At once. Each lengthens the compilation.


def extreme(kind: str, values: Array, axis: int) -> Array:
    """The `kind` is "reduce_max" or "reduce_min"."""
    return apart(_FOLD.bind(values, axis=axis, kind=kind))


def product(values: Array, axis: int = -1) -> Array:
    """For factors that are not negative. If one is zero, there is no derivative."""
    axis %= values.ndim
    if 0 < values.shape[axis] <= SHORT:
        return _folded(values, axis, "reduce_prod")
    return _FOLD.bind(values, axis=axis, kind="reduce_prod")  # type: ignore[no-any-return]


def _plain(values: Array, axis: int, kind: str) -> Array:
    return getattr(lax, kind)(values, (axis,))  # type: ignore[no-any-return]


def _on_a_cpu(values: Array, axis: int, kind: str) -> Array:
    if axis == values.ndim - 1:
        return _plain(values, axis, kind)
    return _folded(apart(values) if values.shape[axis] > 2 else values, axis, kind)


def _folded(values: Array, axis: int, kind: str) -> Array:
    size, first = values.shape[axis] // _SLICES, []
    if size > 1:
        slices = [lax.slice_in_dim(values, i * size, (i + 1) * size, axis=axis) for i in range(_SLICES)]
        first = [_on_a_cpu(functools.reduce(_PAIRS[kind], slices), axis, kind)]
    rest = range(_SLICES * size * len(first), values.shape[axis])
    return functools.reduce(_PAIRS[kind], [*first, *(lax.index_in_dim(values, i, axis, False) for i in rest)])


def _derivative(change: Array, result: Array, values: Array, axis: int, kind: str) -> Array:
    if kind == "reduce_prod":  # That of `jnp.prod` is a slow tree of slices.
        floor = np.finfo(values.dtype).tiny ** 0.4
        return result * fusion_barrier(jnp.sum(change / jnp.maximum(values, floor), axis))
    chosen = (values == jnp.expand_dims(result, axis)).astype(values.dtype)
    return jnp.sum(change * chosen, axis) / jnp.maximum(jnp.sum(chosen, axis), 1)


def _batched(values: Any, mapped: Any, axis: int, kind: str) -> tuple[Array, int]:
    axis = int(axis + (axis >= mapped[0]))
    return _FOLD.bind(values[0], axis=axis, kind=kind), mapped[0] - (axis < mapped[0])


_FOLD.def_impl(_plain)
_FOLD.def_abstract_eval(lambda values, axis, kind: reduced_shape(values, (axis,)))
ad.defjvp2(_FOLD, _derivative)
batching.primitive_batchers[_FOLD] = _batched
mlir.register_lowering(_FOLD, mlir.lower_fun(_plain, multiple_results=False))
mlir.register_lowering(_FOLD, mlir.lower_fun(_on_a_cpu, multiple_results=False), "cpu")
