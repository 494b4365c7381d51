"""Users' functions as data: a trace, and the arrays that it reads.

A function is traced anew for every solve, unless it is certain that nothing it reads has changed. So a
changed global is never stale, what it closes over can be differentiated or held fixed, and an equal trace
finds the solver that is already compiled.
"""

import dataclasses
import functools
import gc
import inspect
from collections.abc import Callable, Hashable, Iterator, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.interpreters import partial_eval
from jaxtyping import Array

from jaxbdsde.jax_tools.fingerprint import fingerprint
from jaxbdsde.jax_tools.lapack import with_factorisations_in_turn
from jaxbdsde.jax_tools.module import Plain
from jaxbdsde.jax_tools.purity import state_of
from jaxbdsde.jax_tools.rewriting import replaced
from jaxbdsde.jax_tools.settings import callers_promotions, callers_settings, own_settings
from jaxbdsde.jax_tools.sharding import from_the_mesh, plain_jaxpr, with_plain_types

Shape = tuple[int, ...]

_FEW_INTEGERS = 8  # Trying each on its own costs a trace.


@dataclasses.dataclass(frozen=True)
class Code:
    """The static half of a traced function. Two are equal if they compute the same."""

    jaxpr: Any = dataclasses.field(compare=False, repr=False)
    fingerprint: Any = dataclasses.field(repr=False)
    name: str
    arguments: tuple[Shape, ...]
    reads: tuple[bool, ...]
    shape: Shape


_Trace = tuple[Code, list[Any], tuple[bool, ...]]  # With its constants, and which parameters it reads.


class Traced(Plain):
    """A function of arrays, with its parameters bound. Arguments are reshaped to those it was traced on."""

    constants: list[Any]
    parameters: list[Array | None]
    code: Code = eqx.field(static=True)

    @with_plain_types
    def __call__(self, *arguments: Array) -> Array:
        return jax.core.eval_jaxpr(self.code.jaxpr, self.constants, *self.inputs(*arguments))[0]

    def inputs(self, *arguments: Array) -> list[Array]:
        """Those of its jaxpr."""
        code = self.code
        inputs = [jnp.reshape(a, shape) for a, shape in zip(arguments, code.arguments, strict=True)]
        for value, variable in zip(self.parameters, code.jaxpr.invars[len(inputs) :], strict=True):
            inputs.append(jnp.zeros(variable.aval.shape, variable.aval.dtype) if value is None else value)
        return inputs

    def slope_reads(self, argument: int) -> tuple[bool, ...]:
        """Which arguments its derivative in one of them depends on."""
        variables = self.code.jaxpr.invars[: len(self.code.arguments)]
        shapes = [jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype) for v in variables]
        jaxpr = jax.make_jaxpr(jax.jacfwd(self, argument))(*shapes).jaxpr
        return tuple(partial_eval.dce_jaxpr(jaxpr, [True])[1])

    def replacing(self, substitutes: Mapping[str, Callable[[Array], Array]]) -> "Traced":
        """With other implementations of some of JAX's primitives."""
        code = self.code
        code = dataclasses.replace(
            code, jaxpr=replaced(code.jaxpr, substitutes), fingerprint=(code.fingerprint, *substitutes)
        )
        return Traced(self.constants, self.parameters, code)


@own_settings()
def trace(name: str, fn: Callable[..., Any], arguments: dict[str, Shape], params: Any, dtype: Any) -> Traced:
    """Trace `fn(*arguments, params)`. Numbers in `params` become inputs, so new values do not recompile.

    JAX's integers overflow, and have no negative powers. So integers become floats, unless the function
    fails on that because one is a size, an index or a count.
    """
    errors = []
    for whole in _kept_whole(jax.tree.leaves(params)):
        try:
            return _trace(name, fn, arguments, params, dtype, whole)
        except Exception as error:
            errors.append(error)
            _check_signature(name, fn, [*arguments, "p"])
    shapes = ", ".join(f"{argument} of shape {shape}" for argument, shape in arguments.items())
    errors[-1].add_note(f"This came from `{name}`, traced by JAX on {shapes}.")
    raise errors[-1]


def _kept_whole(leaves: list[Any]) -> Iterator[frozenset[int]]:
    """Sets of the leaves that stay integers, in the order in which to try them."""
    yield frozenset()
    integers = [i for i, leaf in enumerate(leaves) if _is_integer(leaf)]
    singles = [[i] for i in integers] if 1 < len(integers) <= _FEW_INTEGERS else []
    pythons = [i for i in integers if type(leaves[i]) is int]
    yield from filter(None, dict.fromkeys(map(frozenset, [*singles, pythons, integers])))


def _is_integer(leaf: Any) -> bool:
    return type(leaf) is int or (eqx.is_array(leaf) and jnp.issubdtype(leaf.dtype, jnp.signedinteger))


def _as_input(leaf: Any, dtype: Any, whole: bool) -> Any:
    real = type(leaf) is float or _is_integer(leaf) or jnp.issubdtype(leaf.dtype, jnp.floating)
    return as_array(leaf, dtype) if real and not whole else from_the_mesh(leaf)


def _trace(
    name: str,
    fn: Callable[..., Any],
    arguments: dict[str, Shape],
    params: Any,
    dtype: Any,
    whole: frozenset[int],
) -> Traced:
    everything, structure = jax.tree.flatten(params)
    varies = [
        eqx.is_array(leaf) or (type(leaf) in (float, int) and i not in whole)
        for i, leaf in enumerate(everything)
    ]
    leaves = [_as_input(leaf, dtype, i in whole) for i, leaf in enumerate(everything) if varies[i]]
    fixed = [None if vary else leaf for leaf, vary in zip(everything, varies, strict=True)]
    shapes = tuple(arguments.values())

    def flat(*inputs: Array) -> Array:
        given = iter(inputs[len(shapes) :])
        p = jax.tree.unflatten(structure, [next(given) if leaf is None else leaf for leaf in fixed])
        with callers_settings():
            value = fn(*inputs[: len(shapes)], p)
        return _as_output(name, value, dtype)

    def anew() -> _Trace:
        _without_old_casts(jax.dtypes.canonicalize_dtype(float) == np.float64)
        jaxpr, read = plain_jaxpr(flat, *(jax.ShapeDtypeStruct(shape, dtype) for shape in shapes), *leaves)
        jaxpr, reads = with_factorisations_in_turn(jaxpr), _inputs_read(jaxpr)
        constants = [from_the_mesh(c) if isinstance(c, jax.Array) else np.array(c) for c in read]
        # Newer jaxprs would keep JAX's casts of them alive: see `_without_old_casts`.
        jaxpr = jaxpr.with_consts(constants) if hasattr(jaxpr, "with_consts") else jaxpr
        code = Code(
            jaxpr, fingerprint(jaxpr), name, shapes, reads[: len(shapes)], jaxpr.outvars[0].aval.shape
        )
        return code, constants, reads[len(shapes) :]

    state = state_of((fn, fixed)) if _is_plain(structure) else None
    if state is None:
        code, constants, reads = anew()
    else:
        types = tuple((leaf.shape, leaf.dtype, getattr(leaf, "weak_type", False)) for leaf in leaves)
        key = state, structure, types, name, shapes, dtype, jax.dtypes.canonicalize_dtype(float)
        known = _slot((key, callers_promotions(), jax.sharding.get_abstract_mesh()))
        if not known:
            known.append(anew())
        code, constants, reads = known[0]
    return Traced(
        list(constants), [leaf if read else None for leaf, read in zip(leaves, reads, strict=True)], code
    )


@functools.lru_cache(maxsize=1)
def _without_old_casts(x64: bool) -> None:
    """Once on each change to float64. JAX keeps to its float32 cast of a NumPy array while that lives."""
    if x64:
        gc.collect()


@functools.lru_cache(maxsize=256)
def _slot(key: Hashable) -> list[_Trace]:
    """Where the trace with this key is kept."""
    return []


def _is_plain(structure: Any) -> bool:
    """Whether a pytree has only Python's own containers. Other nodes may have methods that read anything."""
    node = structure.node_data()
    return node is None or (
        node[0] in (dict, list, tuple, type(None)) and all(map(_is_plain, structure.children()))
    )


def working_dtype(*inputs: Any) -> np.dtype:
    """The floating type of the inputs: float32 at least, and float64 only where JAX allows it."""
    return np.dtype(
        jax.dtypes.canonicalize_dtype(jnp.promote_types(jnp.result_type(*inputs, float), jnp.float32))
    )


def as_array(value: Any, dtype: Any) -> Any:
    """A strongly typed array. Host values stay on the host, which costs no compilation."""
    if isinstance(value, jax.core.Tracer):
        # `vmap` can wrap NumPy's array, which a `custom_jvp` under `jit` then rejects. A copy is JAX's own.
        return jnp.array(value, dtype, copy=True)
    if isinstance(value, jax.Array) and value.dtype == dtype and not value.weak_type:  # type: ignore[attr-defined]
        return from_the_mesh(value)
    return np.asarray(value, dtype)


def _as_output(name: str, value: Any, dtype: Any) -> Array:
    try:
        array = jnp.asarray(value)
    except (TypeError, ValueError) as error:
        raise TypeError(f"`{name}` must return a number or an array, got {type(value).__name__}") from error
    if jnp.iscomplexobj(array):
        raise TypeError(f"`{name}` must return real values; write a complex equation as a system of two")
    return array.astype(dtype)


def _check_signature(name: str, fn: Callable[..., Any], names: list[str]) -> None:
    try:
        inspect.signature(fn).bind(*names)
    except ValueError:  # Some built-in functions have no signature.
        pass
    except TypeError:
        raise TypeError(f"`{name}` must take the arguments ({', '.join(names)})") from None


def _inputs_read(jaxpr: Any) -> tuple[bool, ...]:
    needed = {id(variable) for variable in jaxpr.outvars}
    for equation in reversed(jaxpr.eqns):
        if any(id(variable) in needed for variable in equation.outvars):
            needed.update(id(variable) for variable in equation.invars)
    return tuple(id(variable) in needed for variable in jaxpr.invars)
