"""Matrix products that XLA's GPU compiler can always compile.

It fuses the reshapes and transposes around a product into it, and may then fail to tile the whole, or abort
the process. That depends on the shapes, which a user's `vmap` or `grad` changes. So every product becomes a
primitive of our own. For a GPU it lowers to a plain product of matrices between two barriers.
"""

import functools
import math
from collections.abc import Callable, Iterable
from typing import Any

import jax
from jax.extend import core
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

from jaxbdsde.jax_tools.fusion import fusion_barrier
from jaxbdsde.jax_tools.rewriting import call_rewritten
from jaxbdsde.jax_tools.settings import own_settings

Labels = list[int]  # One for each axis of an array, as in `einsum`.
Labelled = tuple[Array, Labels]

_DOT = jax.lax.dot_general_p
_PRODUCT = core.Primitive("isolated_dot_general")
_SMALL = 2**15  # Entries of a factor that is worth copying, since it stays in a CPU's cache.
_MAPPED = -1  # The label of the axis of a `vmap`.


def with_isolated_products(
    fn: Callable[..., Any], static_argnums: tuple[int, ...] = ()
) -> Callable[..., Any]:
    """The same function of pytrees of arrays, under `own_settings` and with these products, for `jax.jit`."""

    def isolated(equation: Any) -> Any:
        if equation.primitive is not _DOT or equation.params["out_sharding"] is not None:
            return equation
        mixed = len({variable.aval.dtype for variable in (*equation.invars, *equation.outvars)}) > 1
        return equation if mixed else equation.replace(primitive=_PRODUCT)

    @functools.wraps(fn)
    def call(*arguments: Any) -> Any:
        def of_arrays(arrays: dict[int, Any]) -> Any:
            with own_settings():
                return fn(*(arrays.get(i, argument) for i, argument in enumerate(arguments)))

        arrays = {i: argument for i, argument in enumerate(arguments) if i not in static_argnums}
        return call_rewritten(isolated, of_arrays, arrays)

    return call


def matmul(a: Array, b: Array) -> Array:
    """Of a matrix with a matrix or a vector, at full precision.

    It is for the rule of a `custom_jvp`, which is traced after any setting or rewriting of the function.
    """
    numbers, precision = (((1,), (0,)), ((), ())), (jax.lax.Precision.HIGHEST,) * 2
    return _PRODUCT.bind(
        a, b, dimension_numbers=numbers, precision=precision, preferred_element_type=None, out_sharding=None
    )


def labels_of(ranks: Iterable[int], dimension_numbers: Any) -> tuple[Labels, Labels, Labels]:
    """Those of the two factors, and of their product."""
    first, second = ranks
    left, right = list(range(first)), list(range(first, first + second))
    for axes in dimension_numbers:
        for i, j in zip(*axes, strict=True):
            right[j] = i
    free = [label for label in left + right if (label in left) != (label in right)]
    return left, right, [*dimension_numbers[1][0], *free]


def _bind(first: Labelled, second: Labelled, kept: Labels, params: Any) -> Labelled:
    """The product that has the labels `kept`, in any order."""
    (a, left), (b, right) = first, second
    summed = [label for label in left if label in right and label not in kept]
    batch = [label for label in kept if label in left and label in right]
    numbers = tuple((tuple(map(left.index, axes)), tuple(map(right.index, axes))) for axes in (summed, batch))
    free = [label for label in left + right if label not in summed + batch]
    return _PRODUCT.bind(a, b, **params | {"dimension_numbers": numbers}), batch + free


def _transposed(cotangent: Array, *factors: Any, **params: Any) -> list[Array | None]:
    if isinstance(cotangent, ad.Zero):
        return [None, None]
    side = 0 if ad.is_undefined_primal(factors[0]) else 1
    ranks = (factor.aval.ndim if i == side else factor.ndim for i, factor in enumerate(factors))
    labels = labels_of(ranks, params["dimension_numbers"])
    # In this order the result needs no transpose, which XLA would copy in every step of a loop.
    known, back = (factors[1 - side], labels[1 - side]), (cotangent, labels[2])
    first, second = (known, back) if side else (back, known)
    value, order = _bind(first, second, labels[side], params)
    value = jax.lax.transpose(value, tuple(map(order.index, labels[side])))
    return [None, value] if side else [value, None]


def _batched(factors: Any, axes: Any, **params: Any) -> tuple[Array, int]:
    ranks = (factor.ndim - (axis is not None) for factor, axis in zip(factors, axes, strict=True))
    left, right, kept = labels_of(ranks, params["dimension_numbers"])
    for labels, axis in zip((left, right), axes, strict=True):
        if axis is not None:
            labels.insert(axis, _MAPPED)
    value, order = _bind((factors[0], left), (factors[1], right), [_MAPPED, *kept], params)
    return value, order.index(_MAPPED)


def _free_axes(a: Array, b: Array, params: Any) -> list[list[int]]:
    """Those of each factor that are neither summed nor shared."""
    pairs = zip((a, b), *params["dimension_numbers"], strict=True)
    return [[i for i in range(factor.ndim) if i not in (*summed, *batch)] for factor, summed, batch in pairs]


def _grouped(factor: Array, *groups: Any) -> Array:
    """With one axis for each group of its axes."""
    sizes = [math.prod(factor.shape[i] for i in group) for group in groups]
    return factor.transpose([i for group in groups for i in group]).reshape(sizes)


def _plain(guard: Callable[[Array], Array], a: Array, b: Array, **params: Any) -> Array:
    """As a batch of products of matrices, with `guard` on each factor and on the result."""
    (a_summed, b_summed), (a_batch, b_batch) = params["dimension_numbers"]
    a_free, b_free = _free_axes(a, b, params)
    left, right = _grouped(a, a_batch, a_free, a_summed), _grouped(b, b_batch, b_summed, b_free)
    if min(*left.shape[1:], right.shape[2]) <= 1:  # XLA turns it into a sum, which gains from fusion.
        return _DOT.bind(a, b, **params)
    numbers = ((2,), (1,)), ((0,), (0,))
    value = _DOT.bind(guard(left), guard(right), **params | {"dimension_numbers": numbers})
    return guard(value).reshape([a.shape[i] for i in (*a_batch, *a_free)] + [b.shape[i] for i in b_free])


def _on_a_cpu(a: Array, b: Array, **params: Any) -> Array:
    """It multiplies small matrices ten times as fast if it need not read one through a transpose."""
    params["precision"] = None  # `compilation.for_a_cpu` says why.
    transposed = params["dimension_numbers"][0] in (((0,), (0,)), ((0,), (1,)), ((1,), (1,)))
    small = a.ndim == b.ndim == 2 and max(a.size, b.size) <= _SMALL
    return _plain(fusion_barrier, a, b, **params) if transposed and small else _DOT.bind(a, b, **params)


_on_a_gpu = functools.partial(_plain, jax.lax.optimization_barrier)

_PRODUCT.def_impl(_DOT.bind)
_PRODUCT.def_effectful_abstract_eval(_DOT.abstract_eval)
ad.defjvp(
    _PRODUCT,
    lambda change, a, b, **params: _PRODUCT.bind(change, b, **params),
    lambda change, a, b, **params: _PRODUCT.bind(a, change, **params),
)
ad.primitive_transposes[_PRODUCT] = _transposed
batching.primitive_batchers[_PRODUCT] = _batched
mlir.register_lowering(_PRODUCT, mlir.lower_fun(_DOT.bind, multiple_results=False))
mlir.register_lowering(_PRODUCT, mlir.lower_fun(_on_a_cpu, multiple_results=False), "cpu")
for _platform in ("cuda", "rocm"):
    mlir.register_lowering(_PRODUCT, mlir.lower_fun(_on_a_gpu, multiple_results=False), _platform)
