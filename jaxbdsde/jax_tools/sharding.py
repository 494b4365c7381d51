"""Calls from inside `jax.shard_map`, or under `jax.set_mesh`.

There the type of a value says how it is spread over the caller's mesh of devices, and a loop's state must
keep its type. The solvers are written for plain arrays, so their inputs lose that part of their type on the
way in, and their results get it on the way out.
"""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.extend import core
from jax.interpreters import ad, batching, mlir
from jax.sharding import (
    AbstractMesh,
    AxisType,
    ManualAxisType,
    PartitionSpec,
    get_abstract_mesh,
    use_abstract_mesh,
)

from jaxbdsde.jax_tools.fingerprint import equations
from jaxbdsde.jax_tools.programs import Assignment, flattened


def with_plain_types(fn: Callable[..., Any]) -> Callable[..., Any]:
    """For a function of pytrees that exchanges nothing between the devices of the caller's mesh."""

    @functools.wraps(fn)
    def call(*arguments: Any) -> Any:
        if not is_under_a_mesh():
            return fn(*arguments)
        arrays, rest = eqx.partition(arguments, lambda leaf: isinstance(leaf, jax.Array))
        axes = frozenset().union(*map(_varying, jax.tree.leaves(arrays)))

        def plain(value: Any) -> Any:
            if not axes:
                return value
            # What the shards share is first declared to vary, so that its derivative is summed over them.
            spread = jax.lax.pcast(value, tuple(axes - _varying(value)), to="varying")
            return _RETYPE.bind(spread, axes=frozenset())

        def of_arrays(arrays: Any) -> Any:
            return fn(*eqx.combine(arrays, rest))

        if explicit := get_abstract_mesh().explicit_axes:  # There JAX's `vmap` refuses many operations.
            arrays = jax.sharding.reshard(arrays, PartitionSpec())
            of_arrays = jax.sharding.auto_axes(of_arrays, axes=explicit, out_sharding=PartitionSpec())
        results = of_arrays(jax.tree.map(plain, arrays))
        return jax.tree.map(lambda a: _RETYPE.bind(a, axes=axes), results) if axes else results

    return call


def is_under_a_mesh() -> bool:
    return not get_abstract_mesh().empty


def plain_jaxpr(fn: Callable[..., Any], *arguments: Any) -> tuple[Any, list[Any]]:
    """A jaxpr of `fn` that can be run within `with_plain_types`, and the values of its constants."""
    mesh = get_abstract_mesh()
    if mesh.empty:
        closed = jax.make_jaxpr(fn)(*arguments)
        return closed.jaxpr, closed.consts
    kinds = tuple(AxisType.Auto if kind is AxisType.Explicit else kind for kind in mesh.axis_types)
    automatic = mesh.update(axis_types=kinds)
    try:
        closed = _traced_under(automatic, fn, arguments)
        return closed.jaxpr, closed.consts
    except ValueError:  # It may close over an array with explicit axes, which can be read only under those.
        closed = _traced_under(mesh, fn, arguments)
    program, found = flattened(closed.jaxpr), []

    def of_constants(*constants: Any) -> None:
        again = _traced_under(automatic, lambda *a: program.run([*constants, *a], _unsharded), arguments)
        given = dict(zip(map(id, constants), closed.consts, strict=True))
        found.extend([again.jaxpr, [given.get(id(value), value) for value in again.consts]])

    _traced_under(automatic, of_constants, closed.consts)
    return found[0], found[1]


def _unsharded(operation: Assignment, *values: Any) -> list[Any]:
    equation = operation.equation
    if len(list(equations([equation]))) > 1:
        raise ValueError(
            f"under a mesh with explicit axes, a function that uses `{operation.name}` cannot close over an "
            "array of that mesh: pass the array in `params`"
        )
    params = {k: None if isinstance(v, jax.NamedSharding) else v for k, v in equation.params.items()}
    return operation._replace(equation=equation.replace(params=params))(*values)


def _traced_under(mesh: AbstractMesh, fn: Callable[..., Any], arguments: Any) -> Any:
    """As if no argument, and nothing that `fn` closes over, differed between shards."""
    shapes = [jax.ShapeDtypeStruct(a.shape, a.dtype, weak_type=jax.typeof(a).weak_type) for a in arguments]
    found = []

    def trace() -> None:
        with use_abstract_mesh(mesh):
            found.append(jax.make_jaxpr(fn)(*shapes))

    # JAX stops tracking what varies only within a `shard_map` that says so. This one is never run.
    with use_abstract_mesh(AbstractMesh((mesh.size,), ("spare",))):
        jax.eval_shape(jax.shard_map(trace, in_specs=(), out_specs=None, check_vma=False))
    return found[0]


def outside_the_mesh() -> contextlib.AbstractContextManager[Any]:
    """A direct call chooses its own devices. JAX lets no other call leave the caller's mesh."""
    if is_under_a_mesh():
        with contextlib.suppress(ValueError):
            return jax.set_mesh(None)  # type: ignore[no-any-return]
    return contextlib.nullcontext()


def from_the_mesh(value: Any) -> Any:
    """An array that was made under a mesh, as NumPy's. Anything else stays as it is."""
    is_known = isinstance(value, jax.Array) and not isinstance(value, jax.core.Tracer)
    return np.asarray(value) if is_known and isinstance(value.sharding, jax.NamedSharding) else value


def _varying(value: Any) -> frozenset[str]:
    return jax.typeof(value).manual_axis_type.varying  # type: ignore[no-any-return]


def _retyped(value: Any, axes: frozenset[str]) -> Any:
    sharding = value.sharding.update(mesh=get_abstract_mesh())
    return value.update(sharding=sharding, manual_axis_type=ManualAxisType(varying=axes))


def _transposed(cotangent: Any, value: Any, axes: frozenset[str]) -> list[Any]:
    return [_RETYPE.bind(cotangent, axes=value.aval.manual_axis_type.varying)]


# The identity, with a result that varies over the `axes` and no others. Its transpose sums nothing.
_RETYPE = core.Primitive("retype")
_RETYPE.def_impl(lambda value, axes: value)
_RETYPE.def_abstract_eval(_retyped)
ad.deflinear2(_RETYPE, _transposed)
batching.defvectorized(_RETYPE)
mlir.register_lowering(_RETYPE, lambda _, value, axes: [value])
