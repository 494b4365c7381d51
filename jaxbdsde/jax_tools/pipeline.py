"""A function in stages, of which a CPU compiles each while the next is being traced.

Tracing keeps one core busy and leaves the others idle, so this takes a fifth off the first call.
"""

import contextlib
import functools
import gc
from collections.abc import Callable, Hashable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from jaxbdsde.jax_tools.compilation import (
    Work,
    cached_programs,
    for_a_cpu,
    is_transformed,
    make_room,
    options_for,
)

Stage = Callable[..., Any]  # (*static, its number, inputs, *what those before gave) -> a pytree of arrays


def can_pipeline(devices: Sequence[Any] | None, inputs: Any) -> bool:
    """Whether a plain `jax.jit` would only compile for these: this host's CPUs, from the default one on."""
    if is_transformed() or jax.default_device.value is not None:
        return False
    arrays = [leaf for leaf in jax.tree.leaves(inputs) if isinstance(leaf, jax.Array)]
    default = jax.local_devices()[0]
    return (
        default.platform == "cpu"
        and (not devices or (devices[0] == default and set(devices) <= set(jax.local_devices())))
        and all(a.devices() == {default} for a in arrays)
    )


def pipelined(stage: Stage, works: tuple[Work, ...], static: tuple[Hashable, ...], inputs: Any) -> Any:
    """The result of the last stage. There is one for each of the `works`."""
    leaves, structure = jax.tree.flatten(inputs)
    programs, structures = _compiled(stage, works, static, structure, *_types_of(leaves))
    found = [leaves]
    for program in programs:
        found.append(_for_any_device(program(*found)))
    return jax.tree.unflatten(structures[-1], found[-1])


def compiled_stages(
    stage: Stage, works: tuple[Work, ...], static: tuple[Hashable, ...], inputs: Any
) -> Stage:
    """A function like `stage` without its static arguments, for a caller that repeats a stage."""
    leaves, structure = jax.tree.flatten(inputs)
    programs, structures = _compiled(stage, works, static, structure, *_types_of(leaves))

    def call(number: int, *given: Any) -> Any:
        found = programs[number](*map(jax.tree.leaves, given))
        return jax.tree.unflatten(structures[number + 1], _for_any_device(found))

    return call


def _for_any_device(results: list[Any]) -> list[Any]:
    """The next program may be for other devices. On a CPU, NumPy's view costs no copy."""
    return [np.asarray(a) for a in results] if results and len(results[0].devices()) > 1 else results


def _types_of(leaves: list[Any]) -> tuple[Hashable, Hashable]:
    return tuple(map(_type_of, leaves)), jax.dtypes.canonicalize_dtype(float)


def _type_of(leaf: Any) -> Hashable:
    if isinstance(leaf, np.ndarray):  # Most are, and `jax.typeof` is slow on them.
        return leaf.shape, jax.dtypes.canonicalize_dtype(leaf.dtype), False
    known = jax.typeof(leaf)
    return known.shape, known.dtype, known.weak_type


@cached_programs
def _compiled(
    stage: Stage, works: tuple[Work, ...], static: Any, structure: Any, types: Any, x64: Any
) -> tuple[list[Any], Any]:
    """Programs of flat lists, which are faster to call; and the structures of the inputs and the results."""
    make_room()
    structures = [structure]

    def flat(number: int, *leaves: list[Any]) -> list[Any]:
        found = stage(*static, number, *map(jax.tree.unflatten, structures, leaves))
        structures.append(jax.tree.structure(found))
        return jax.tree.leaves(found)

    shapes = [[jax.ShapeDtypeStruct(shape, dtype, weak_type=weak) for shape, dtype, weak in types]]
    with ThreadPoolExecutor(len(works)) as pool, no_collections(), for_a_cpu():
        pending = []
        # Asking which options XLA has would later wait for a core.
        for number, options in enumerate([options_for(work) for work in works]):
            traced = jax.jit(functools.partial(flat, number)).trace(*shapes)
            pending.append(pool.submit(traced.lower().compile, compiler_options=options))
            shapes.append(
                [jax.ShapeDtypeStruct(a.shape, a.dtype, weak_type=a.weak_type) for a in traced.out_info]
            )
        return [future.result() for future in pending], structures


@contextlib.contextmanager
def no_collections() -> Iterator[None]:
    """A trace makes many objects and frees few, so Python's collector would spend a tenth of it in vain."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()
