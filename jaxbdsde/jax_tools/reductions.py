"""Sums, maxima and minima that a CPU does not hand to the library YNNPACK.

In jaxlib 0.10.2 it gives wrong values, with no message, for some fusions of a reduction with other work on
more than 16,384 rows (https://github.com/jax-ml/jax/issues/39103). XLA picks reductions for it by the last
operation of their reducer, so these have reducers that end in another. That needs no option of the compiler,
which a user's `jit` would not allow.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

_REDUCTION = core.Primitive("own_reduction")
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


def on_a_cpu(values: Array, axes: tuple[int, ...], kind: str = "reduce_sum") -> Array:
    """For a lowering rule. It cannot be differentiated."""
    _, first, reducer = _KINDS[kind]
    return jax.lax.reduce(values, np.array(first, values.dtype), reducer, axes)


def _plain(values: Array, axes: tuple[int, ...], kind: str) -> Any:
    return _KINDS[kind][0](values, axes)


def _spread(reduced: Array, shape: tuple[int, ...], axes: tuple[int, ...]) -> Array:
    return jax.lax.broadcast_in_dim(reduced, shape, [i for i in range(len(shape)) if i not in axes])


def _derivative(change: Array, result: Array, values: Array, axes: tuple[int, ...], kind: str) -> Any:
    total = functools.partial(_REDUCTION.bind, axes=axes, kind="reduce_sum")
    if kind == "reduce_sum":
        return total(change)
    chosen = (values == _spread(result, values.shape, axes)).astype(values.dtype)
    return total(change * chosen) / total(chosen)


def _transposed(cotangent: Array, values: Any, axes: tuple[int, ...], kind: str) -> list[Array | None]:
    return [None if isinstance(cotangent, ad.Zero) else _spread(cotangent, values.aval.shape, axes)]


def _batched(values: Any, mapped: Any, axes: tuple[int, ...], kind: str) -> tuple[Array, int]:
    axes = tuple(int(axis + (axis >= mapped[0])) for axis in axes)
    return _REDUCTION.bind(values[0], axes=axes, kind=kind), mapped[0] - sum(a < mapped[0] for a in axes)


def _shape(values: Any, axes: tuple[int, ...], kind: str) -> Any:
    if kind == "reduce_sum":
        return jax.lax.reduce_sum_p.abstract_eval(values, axes=axes, out_sharding=None)[0]
    return jax.lax.reduce_max_p.abstract_eval(values, axes=axes)[0]


_REDUCTION.def_impl(_plain)
_REDUCTION.def_abstract_eval(_shape)
ad.defjvp2(_REDUCTION, _derivative)
ad.primitive_transposes[_REDUCTION] = _transposed
batching.primitive_batchers[_REDUCTION] = _batched
mlir.register_lowering(_REDUCTION, mlir.lower_fun(_plain, multiple_results=False))
mlir.register_lowering(_REDUCTION, mlir.lower_fun(on_a_cpu, multiple_results=False), "cpu")
