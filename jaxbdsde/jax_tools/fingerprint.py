"""What tells two traces apart: equal fingerprints compute the same, so they may share compiled code.

A printed jaxpr leaves out the arrays that its inner functions close over, the Python functions that it calls
back, and the rules of its custom derivatives.
"""

import hashlib
import types
from collections.abc import Hashable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core


def fingerprint(jaxpr: Any) -> Hashable:
    """Of an open jaxpr, whose own constants are inputs."""
    has_rules = any(e.primitive.name.startswith(("custom_jvp", "custom_vjp")) for e in equations(jaxpr.eqns))
    return str(jaxpr), *_hidden(jaxpr), _of_derivative(jaxpr) if has_rules else None


def equations(outer: list[Any]) -> Iterator[Any]:
    """These equations of a jaxpr, and all that are nested in them."""
    for equation in outer:
        yield equation
        for inner in _nested(equation):
            yield from equations(inner.eqns)


def _nested(equation: Any) -> list[Any]:
    values = [
        v for value in equation.params.values() for v in (value if isinstance(value, tuple) else [value])
    ]
    return [value for value in values if hasattr(value, "eqns")]


def _hidden(jaxpr: Any) -> Iterator[Hashable]:
    atoms = list(jaxpr.outvars)
    for equation in equations(jaxpr.eqns):
        atoms += equation.invars
        for inner in _nested(equation):
            atoms += getattr(inner, "jaxpr", inner).outvars
            yield from map(_digest, getattr(inner, "consts", ()))
        if "callback" in equation.params:
            callback = equation.params["callback"]
            yield _Callback(getattr(callback, "callback_func", callback))
    yield from (_digest(atom.val) for atom in atoms if isinstance(atom, core.Literal) and np.ndim(atom.val))


def _digest(value: Any) -> Hashable:
    if isinstance(value, jax.core.Tracer):
        return object()
    if jnp.issubdtype(getattr(value, "dtype", float), jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    return hashlib.sha256(np.asarray(value).tobytes()).digest()


def _of_derivative(jaxpr: Any) -> Hashable:
    """Reverse mode runs every rule. If it fails, the trace is taken to be like no other."""
    count = len(jaxpr.constvars)

    def gradient(*inputs: Any) -> Any:
        value, back = jax.vjp(lambda *a: jax.core.eval_jaxpr(jaxpr, a[:count], *a[count:])[0], *inputs)
        return [a for a in back(value) if a.dtype != jax.dtypes.float0]

    variables = [*jaxpr.constvars, *jaxpr.invars]
    try:
        closed = jax.make_jaxpr(gradient)(
            *(jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype) for v in variables)
        )
    except Exception:
        return object()
    return str(closed.jaxpr), *map(_digest, closed.consts), *_hidden(closed.jaxpr)


class _Callback:
    """Compiled code calls the function that it was traced with. That stands for another as long as both
    have the same code and see the same objects."""

    def __init__(self, fn: Any) -> None:
        self.fn = fn

    def __hash__(self) -> int:
        return hash(getattr(self.fn, "__code__", type(self.fn)))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Callback) and self._seen() == other._seen()

    def _seen(self) -> list[int]:
        fn = self.fn
        if isinstance(fn, types.MethodType):
            return [id(fn.__func__), id(fn.__self__)]
        if not isinstance(fn, types.FunctionType):
            return [id(fn)]
        cells = [cell.cell_contents for cell in fn.__closure__ or ()]
        defaults = [*(fn.__defaults__ or ()), *(fn.__kwdefaults__ or {}).values()]
        return list(map(id, [fn.__code__, fn.__globals__, *cells, *defaults]))
