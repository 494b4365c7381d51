"""Sums, maxima and minima that a CPU does not hand to the library YNNPACK.

In jaxlib 0.10.2 it gives wrong values, with no message, for some fusions of a reduction with other work on
more than 16,384 rows (https://github.com/jax-ml/jax/issues/39103). XLA picks reductions for it by the last
operation of their reducer, so these have reducers that end in another. That needs no option of the compiler,
which a user's `jit` would not allow.

In that release and the next it also crashes the process on a sum with seven axes or more
(https://github.com/jax-ml/jax/issues/39257). A `vmap` of a gradient has such sums, and reverse mode adds them
after our rewriting, so there JAX's own sum takes the same reducer.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import jaxlib
import numpy as np
from jax.extend import core
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

_REDUCTION = core.Primitive("own_reduction")
_BY_PRODUCT = "by_product"
_CRASHING_RELEASES, _CRASHING_RANK = ("0.10.2", "0.11.0"), 7
_SUMS = "reduce_sum", _BY_PRODUCT
# By the name of JAX's primitive: the plain function, the first value, and a reducer that does the same.
_KINDS: dict[str, Any] = {
    "reduce_sum": (jax.lax.reduce_sum, 0, lambda a, b: a - (-b)),
    "reduce_max": (jax.lax.reduce_max, -np.inf, lambda a, b: -jax.lax.min(-a, -b)),
    "reduce_min": (jax.lax.reduce_min, np.inf, lambda a, b: -jax.lax.max(-a, -b)),
}


def own_reduction(equation: Any) -> Any:
    """The equation of a jaxpr that takes this one's place, which is itself if it is no real reduction."""
    kind = equation.primitive.name
    if kind not in _KINDS or not jnp.issubdtype(equation.outvars[0].aval.dtype, jnp.floating):
        return equation
    return equation.replace(primitive=_REDUCTION, params={"axes": equation.params["axes"], "kind": kind})


def by_product(values: Array, axes: tuple[int, ...]) -> Array:
    """The sum, which on a CPU is a product with ones.

    XLA fuses the terms of a reduction into it, and then does not vectorise them. A product has them stored
    first. With two rows of ones it goes to a library, which needs no compilation.
    """
    return _REDUCTION.bind(values, axes=axes, kind=_BY_PRODUCT)  # type: ignore[no-any-return]


def _as_product(values: Array, axes: tuple[int, ...]) -> Array:
    kept = [i for i in range(values.ndim) if i not in axes]
    shape, count = [values.shape[i] for i in kept], math.prod(values.shape[i] for i in axes)
    ones, lax = np.ones((2, count), values.dtype), jax.lax
    if values.ndim - 1 in axes:
        rows = lax.reshape(values, (math.prod(shape), count), (*kept, *axes))
        return lax.reshape(lax.slice_in_dim(lax.dot(rows, ones.T, precision="highest"), 0, 1, axis=1), shape)
    columns = lax.reshape(values, (count, math.prod(shape)), (*axes, *kept))
    return lax.reshape(lax.slice_in_dim(lax.dot(ones, columns, precision="highest"), 0, 1), shape)


def on_a_cpu(values: Array, axes: tuple[int, ...], kind: str = "reduce_sum") -> Array:
    """For a lowering rule. It cannot be differentiated."""
    if kind == _BY_PRODUCT:
        return _as_product(values, axes)
    _, first, reducer = _KINDS[kind]
    return jax.lax.reduce(values, np.array(first, values.dtype), reducer, axes)


def _plain(values: Array, axes: tuple[int, ...], kind: str) -> Any:
    return _KINDS.get(kind, _KINDS["reduce_sum"])[0](values, axes)


def _spread(reduced: Array, shape: tuple[int, ...], axes: tuple[int, ...]) -> Array:
    return jax.lax.broadcast_in_dim(reduced, shape, [i for i in range(len(shape)) if i not in axes])


def _derivative(change: Array, result: Array, values: Array, axes: tuple[int, ...], kind: str) -> Any:
    if kind in _SUMS:
        return _REDUCTION.bind(change, axes=axes, kind=kind)
    total = functools.partial(_REDUCTION.bind, axes=axes, kind="reduce_sum")
    chosen = (values == _spread(result, values.shape, axes)).astype(values.dtype)
    return total(change * chosen) / total(chosen)


def _transposed(cotangent: Array, values: Any, axes: tuple[int, ...], kind: str) -> list[Array | None]:
    return [None if isinstance(cotangent, ad.Zero) else _spread(cotangent, values.aval.shape, axes)]


def _batched(values: Any, mapped: Any, axes: tuple[int, ...], kind: str) -> tuple[Array, int]:
    axes = tuple(int(axis + (axis >= mapped[0])) for axis in axes)
    return _REDUCTION.bind(values[0], axes=axes, kind=kind), mapped[0] - sum(a < mapped[0] for a in axes)


def reduced_shape(values: Any, axes: tuple[int, ...]) -> Any:
    """For an abstract value."""
    return jax.lax.reduce_sum_p.abstract_eval(values, axes=axes, out_sharding=None)[0]


def _guard_sums_of_many_axes() -> None:
    """Every other sum keeps JAX's rule. Its table is private, but these releases no longer change."""
    from jax._src.interpreters.mlir import _lowerings

    usual = _lowerings[jax.lax.reduce_sum_p].rule

    def rule(context: Any, values: Any, *, axes: tuple[int, ...], **params: Any) -> Any:
        (given,) = context.avals_in
        if given.ndim < _CRASHING_RANK or not jnp.issubdtype(given.dtype, jnp.floating):
            return usual(context, values, axes=axes, **params)
        return mlir.lower_fun(on_a_cpu, multiple_results=False)(context, values, axes=axes)

    mlir.register_lowering(jax.lax.reduce_sum_p, rule, "cpu")


if jaxlib.__version__ in _CRASHING_RELEASES:
    _guard_sums_of_many_axes()
_REDUCTION.def_impl(_plain)
_REDUCTION.def_abstract_eval(lambda values, axes, kind: reduced_shape(values, axes))
ad.defjvp2(_REDUCTION, _derivative)
ad.primitive_transposes[_REDUCTION] = _transposed
batching.primitive_batchers[_REDUCTION] = _batched
mlir.register_lowering(_REDUCTION, mlir.lower_fun(_plain, multiple_results=False))
mlir.register_lowering(_REDUCTION, mlir.lower_fun(on_a_cpu, multiple_results=False), "cpu")
