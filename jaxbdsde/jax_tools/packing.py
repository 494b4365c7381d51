"""Many small arrays as one, since each that a loop reads or writes costs a kernel."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxbdsde.jax_tools.module import Plain


class Packed(Plain):
    """The leaves of a pytree, side by side along the last axis. Any axes before it are shared by them all."""

    data: Array
    structure: Any = eqx.field(static=True)
    leaves: tuple[tuple[tuple[int, ...], Any], ...] = eqx.field(static=True)  # Their shapes and types.


def packed(tree: Any, dtype: Any, shared: int = 0) -> Packed:
    """The first `shared` axes stay. Whole numbers must be small enough for `dtype` to hold them."""
    leaves, structure = jax.tree.flatten(tree)
    own = tuple((a.shape[shared:], a.dtype) for a in leaves)
    flat = [a.astype(dtype).reshape(*a.shape[:shared], math.prod(a.shape[shared:])) for a in leaves]
    return Packed(jnp.concatenate([a for a in flat if a.size], shared), structure, own)


def unpacked(value: Any) -> Any:
    """The pytree. Anything that is not packed is returned as it is."""
    if not isinstance(value, Packed):
        return value
    data, leaves, end = value.data, [], 0
    for shape, dtype in value.leaves:
        part = jax.lax.slice_in_dim(data, end, end := end + math.prod(shape), axis=-1)
        leaves.append(jax.lax.convert_element_type(jax.lax.reshape(part, data.shape[:-1] + shape), dtype))
    return jax.tree.unflatten(value.structure, leaves)
