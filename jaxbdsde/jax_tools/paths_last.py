"""`jax.vmap` over a last axis that stays last.

`vmap` moves its axis to the front at the first broadcast. A CPU then loops over the few coordinates of one
point, and not over thousands of paths, which is two or three times slower.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxbdsde.jax_tools import folds, sines
from jaxbdsde.jax_tools.fusion import apart, not_in_place, total
from jaxbdsde.jax_tools.products import labels_of
from jaxbdsde.jax_tools.programs import Assignment, flattened
from jaxbdsde.jax_tools.reductions import by_product

_ELEMENTWISE = frozenset(
    """abs add add_any and atan atan2 cbrt ceil clamp convert_element_type copy cos cosh div eq erf erf_inv
    erfc exp exp2 expm1 floor ge gt integer_pow is_finite le log log1p logistic lt max min mul ne neg not or
    pow rem round rsqrt select_n shift_left shift_right_logical sign sin sinh sqrt square stop_gradient
    sub tan tanh unmerged xor""".split()  # noqa: SIM905
)
_REDUCTIONS = frozenset(f"reduce_{kind}" for kind in ("max", "min", "prod", "and", "or"))
_TAKE_NO_SCALAR = frozenset({"add_any", "select_n", "clamp"})


class _Mapped(NamedTuple):
    """A value that differs between the paths, along one more axis."""

    value: Array


def each_path(fn: Callable[..., Any], *arguments: Any) -> Any:
    """`fn` of each path's arguments. These and the results are pytrees whose last axis is the paths'."""
    leaves = jax.tree.leaves(arguments)
    one = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[:-1], a.dtype), arguments)
    closed, shapes = jax.make_jaxpr(fn, return_shape=True)(*one)
    results = _mapped(closed, [*map(_Mapped, leaves)], leaves[0].shape[-1])
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _mapped(closed: Any, inputs: Any, count: int) -> list[Array]:
    """The results of a closed jaxpr, for so many paths."""

    def meaning(operation: Assignment, *values: Any) -> list[Any]:
        if not any(isinstance(value, _Mapped) for value in values):
            return operation(*values)
        found = _by_rule(operation, values, count)
        return [_Mapped(a) for a in (_by_vmap(operation, values) if found is None else [found])]

    results = flattened(closed.jaxpr).run([*closed.consts, *inputs], meaning)
    return [_spread(a, known.shape, count) for a, known in zip(results, closed.out_avals, strict=True)]


def _by_rule(operation: Assignment, values: Any, count: int) -> Array | None:
    """None if there is no rule."""
    name, params, shape = operation.name, operation.equation.params, operation.equation.outvars[0].aval.shape
    if name in ("sin", "cos") and operation.equation.outvars[0].aval.dtype == np.float32:
        return apart(getattr(sines, name)(values[0].value))
    if name == "fusion_barrier":
        return apart(values[0].value)
    if name in _ELEMENTWISE:
        stay = name not in _TAKE_NO_SCALAR
        return operation(*(a if stay and _is_scalar(a) else _spread(a, shape, count) for a in values))[0]
    if name in ("dot_general", "isolated_dot_general"):
        return _product(values[0], values[1], params, count)
    whole = [
        _spread(a, v.aval.shape, count)
        for a, v in zip(values, operation.equation.invars, strict=True)
        if name == "concatenate" or isinstance(a, _Mapped)
    ]
    if name == "reduce_sum":
        return _total(whole[0], params["axes"])
    if name in ("reduce_max", "reduce_min") and len(params["axes"]) == 1 and _is_real(whole[0]):
        return folds.extreme(name, whole[0], params["axes"][0])
    if name in _REDUCTIONS or name in ("fold", "squeeze", "concatenate"):
        return operation(*whole)[0]  # Their axes count from the front.
    if len(values) > 1:
        padding = name == "pad" and _is_scalar(values[1])
        return lax.pad(whole[0], values[1], [*params["padding_config"], (0, 0, 0)]) if padding else None
    if name == "broadcast_in_dim":
        return lax.broadcast_in_dim(whole[0], (*shape, count), (*params["broadcast_dimensions"], len(shape)))
    if name == "reshape" and params["dimensions"] is None:
        return lax.reshape(whole[0], (*shape, count))
    if name == "transpose":
        return lax.transpose(whole[0], (*params["permutation"], len(shape)))
    if name == "slice":
        starts, limits, strides = params["start_indices"], params["limit_indices"], params["strides"]
        return lax.slice(whole[0], (*starts, 0), (*limits, count), strides and (*strides, 1))
    return None


def _by_vmap(operation: Assignment, values: Any) -> list[Array]:
    axes = tuple(-1 if isinstance(a, _Mapped) else None for a in values)
    if (
        operation.name == "cond"
        and axes[0] is None
        and operation.equation.params.get("branches_platforms") is None
    ):

        def branch(closed: Any) -> Any:
            return _mapped(
                closed, values[1:], next(a.value.shape[-1] for a in values if isinstance(a, _Mapped))
            )

        branches = [functools.partial(branch, closed) for closed in operation.equation.params["branches"]]
        return lax.switch(values[0], branches)
    return jax.vmap(operation.__call__, axes, -1)(*map(_unwrapped, values))


def _product(a: Any, b: Any, params: Any, count: int) -> Array | None:
    ranks = [np.ndim(_unwrapped(factor)) - isinstance(factor, _Mapped) for factor in (a, b)]
    left, right, kept = labels_of(ranks, params["dimension_numbers"])
    if not isinstance(b, _Mapped):
        (a, left), (b, right) = (b, right), (a, left)
    first, second = _unwrapped(a), b.value
    if not first.dtype == second.dtype == (params["preferred_element_type"] or first.dtype):
        return None
    shared, summed = [i for i in kept if i in left and i in right], [i for i in left if i not in kept]
    if not isinstance(a, _Mapped) and not shared:  # One product of matrices for all the paths.
        if first.ndim == 2 and left[0] in summed:  # A CPU's faster library takes no transposed factor.
            first, left = lax.transpose(first, (1, 0)), left[::-1]
        numbers = tuple(map(left.index, summed)), tuple(map(right.index, summed))
        if first.ndim == second.ndim == 2 and numbers == ((1,), (0,)):
            value = not_in_place(first, second, params["precision"])
        else:
            value = lax.dot_general(first, second, (numbers, ((), ())), params["precision"])
        order = [i for i in left + right if i not in summed]
        return lax.transpose(value, (*map(order.index, kept), len(kept)))
    sizes = dict(zip(left, first.shape, strict=False)) | dict(zip(right, second.shape, strict=False))
    labels = kept + summed
    shape = (*(sizes[i] for i in labels), count)
    if math.prod(shape) > 4 * max(first.size, second.size):
        return None

    def in_full(factor: Array, own: list[int]) -> Array:
        places = [*map(labels.index, own), len(labels)][: factor.ndim]
        return lax.broadcast_in_dim(lax.transpose(factor, np.argsort(places).tolist()), shape, sorted(places))

    terms = lax.mul(in_full(first, left), in_full(second, right))
    return _total(terms, tuple(range(len(kept), len(labels))))


def _total(terms: Array, axes: tuple[int, ...]) -> Array:
    if len(axes) == 1 and terms.shape[axes[0]] == 2:
        return total(terms, axes[0])
    long = math.prod(terms.shape[i] for i in axes) > 1
    return by_product(terms, axes) if long and _is_real(terms) else lax.reduce_sum(terms, axes)


def _is_real(values: Array) -> bool:
    """And not empty."""
    return bool(values.size and jnp.issubdtype(values.dtype, jnp.floating))


def _spread(value: Any, shape: tuple[int, ...], count: int) -> Array:
    """With this shape, and the paths' axis."""
    axes = list(range(np.ndim(_unwrapped(value))))
    if isinstance(value, _Mapped):
        if value.value.shape[:-1] == shape:
            return value.value
        axes[-1] = len(shape)
    return lax.broadcast_in_dim(_unwrapped(value), (*shape, count), axes)


def _is_scalar(value: Any) -> bool:
    return not isinstance(value, _Mapped) and np.ndim(value) == 0


def _unwrapped(value: Any) -> Any:
    return value.value if isinstance(value, _Mapped) else value
