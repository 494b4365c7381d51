"""Where a computation runs that has no parallel work of its own but a user's `vmap`."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.custom_batching import custom_vmap
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array


def default_device() -> Any:
    """Where JAX runs a computation whose inputs have not been put on a device."""
    chosen = jax.default_device.value
    return jax.local_devices(backend=chosen)[0] if chosen is None or isinstance(chosen, str) else chosen


def placed(devices: tuple[Any, ...], column: Array, witness: Array) -> tuple[Array, Array]:
    """The same values. What reads them runs on one local device, or on all under a `vmap` over `column`.

    `witness` carries the placement if `column` is empty.
    """
    own = next(device for device in devices if device.process_index == jax.process_index())

    def here(*values: Array) -> Any:
        return jax.lax.with_sharding_constraint(values, _sharding((own,)))

    def spread(column: Array, witness: Array) -> Any:
        return jax.lax.with_sharding_constraint(column, _sharding(devices, "batch")), witness

    return _by_batching(here, spread, column, witness)


def gathered(devices: tuple[Any, ...], column: Array, results: Any) -> Any:
    """Results that every process can read, wherever `placed` put them."""
    if len({device.process_index for device in devices}) == 1:
        return results

    def whole(column: Array, results: Any) -> Any:
        return column, jax.lax.with_sharding_constraint(results, _sharding(devices))

    return _by_batching(lambda *values: values, whole, column, results)[1]


def _sharding(devices: tuple[Any, ...], *axes: str) -> NamedSharding:
    return NamedSharding(Mesh(np.array(devices), ("batch",)), PartitionSpec(*axes))


def _by_batching(plain: Callable[..., Any], batched: Callable[..., Any], column: Array, other: Any) -> Any:
    """One of two identities, by whether a `vmap` runs over `column`. Tangents follow where the values go."""
    choose = custom_vmap(plain)

    @choose.def_vmap
    def _(size: int, is_batched: Any, column: Array, other: Any) -> Any:
        again = functools.partial(_by_batching, plain, batched)
        return (batched if is_batched[0] else again)(column, other), tuple(is_batched)

    identity = jax.custom_jvp(lambda *values: choose(*values))
    identity.defjvp(lambda primals, tangents: (identity(*primals), tuple(tangents)), symbolic_zeros=True)
    return identity(column, other)
