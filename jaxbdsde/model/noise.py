"""Paths of the external noise W."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxbdsde.jax_tools.settings import own_settings
from jaxbdsde.model import checks
from jaxbdsde.typing import ScalarLike


@own_settings()
def sample_noise(
    key: PRNGKeyArray, horizon: ScalarLike, steps: int, shape: tuple[int, ...] = ()
) -> Float[Array, "steps ..."]:
    """The increments of a Brownian motion W of the given shape, `()` or `(l,)`, on a uniform grid."""
    key, horizon, steps = (
        jax.random.wrap_key_data(checks.random_key(key), impl="threefry2x32"),
        checks.duration("horizon", horizon),
        checks.count("steps", steps),
    )
    if not isinstance(shape, tuple | list) or len(shape) > 1:
        raise ValueError(f"`shape` must be () or (l,), got {shape!r}")
    shape = tuple(checks.count("shape", size) for size in shape)
    return jnp.sqrt(horizon / steps) * jax.random.normal(
        key, (steps, *shape), jnp.result_type(horizon, float)
    )
