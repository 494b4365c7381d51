"""From the gaps between a solve and a coarser one to the error of the first."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxbdsde.model.diffusion import length

# The largest gap is about the error of the coarser solve. That is as a rule two to five times the first's, but
# can be less where the data are rough. `python -m experiments error` measures how this factor holds.
_SAFETY = 1.5
# For noises that do not commute, the spread of the gap is that of the error. With `_SAFETY` this makes 2.25.
_SPREADS = 1.5


def with_spread(gaps: Float[Array, "times k"]) -> Float[Array, "values k"]:
    """The gaps in the mean of Y over time, and one more row: how far a random walk with their moves gets.

    With noise they are such a walk, whose moves come from what W does within two steps. So a single second
    solve shows its spread.
    """
    moves = jnp.diff(gaps, axis=0)
    unit = jnp.abs(moves).max(0) + np.finfo(gaps.dtype).tiny
    return jnp.concatenate([gaps, _SPREADS * unit[None] * length((moves / unit).T)])


def error_from(gaps: Float[Array | np.ndarray, "values k"], field: bool) -> Float[Array | np.ndarray, " k"]:
    """At a point the largest gap counts, so that one agreement by chance hides nothing. Over a field's
    region, their root mean square does."""
    largest = abs(gaps).max(0)
    if not field:
        return _SAFETY * largest
    unit = largest + np.finfo(gaps.dtype).tiny  # Squares of very large or small values would leave float32.
    return _SAFETY * unit * ((gaps / unit) ** 2).mean(0) ** 0.5
