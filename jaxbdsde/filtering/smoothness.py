"""Guards against jumps, whose derivatives automatic differentiation would take for zero."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from jaxbdsde.filtering.zakai import FilterModel, covariance_rate, div_a
from jaxbdsde.jax_tools.settings import own_settings
from jaxbdsde.model.geometry import Point
from jaxbdsde.model.jumps import unless_a_jump_moves

_CHORDS, _TICKS = 8, 4096
_LEAST_JUMP = 5e-3  # Of a coefficient's range along a chord.


def has_jump(model: FilterModel) -> Bool[Array, ""]:
    """Whether b, a or div a jumps in x, so that the adjoint misses a term.

    Along chords of the region, it compares each small change with the one that the derivative predicts.
    """
    signal, dtype = model.signal, model.lower.dtype
    corners = np.random.default_rng(0).integers(2, size=(_CHORDS, signal.shapes.d)).astype(dtype)
    ticks = (jnp.arange(_TICKS, dtype=dtype)[:, None] + 0.5) / _TICKS

    def along(t: Array, corner: Array) -> Array:
        def coefficients(x: Point) -> Array:
            return jnp.concatenate([signal.b(t, x), covariance_rate(signal, t, x), div_a(t, x, signal)], None)

        x = model.lower + (model.upper - model.lower) * jnp.abs(corner - ticks)
        inside = jax.vmap(signal.geometry.contains)(x)[:, None]
        values, moves = jnp.where(inside, jax.vmap(coefficients)(x), jnp.nan), jnp.diff(x, axis=0)
        predicted = jax.jvp(jax.vmap(coefficients), (x[:-1] + moves / 2,), (moves,))[1]
        least, most = jnp.nanmin(values, 0), jnp.nanmax(values, 0)
        rounding = 100 * jnp.finfo(dtype).eps * jnp.nanmax(jnp.abs(values))
        return jnp.any(
            jnp.abs(jnp.diff(values, axis=0) - predicted) > _LEAST_JUMP * (most - least) + rounding
        )

    times = signal.horizon * (jnp.arange(_CHORDS, dtype=dtype) + 0.5) / _CHORDS
    return jax.vmap(along)(times, jnp.asarray(corners)).any()


@jax.custom_jvp
def refuse_moving_jumps(model: FilterModel) -> FilterModel:
    """The same model; differentiating the place of a jump raises a `DerivativeError`."""
    return model


@own_settings()
def _jvp(primals: tuple[FilterModel], tangents: tuple[FilterModel]) -> tuple[FilterModel, Any]:
    (model,), (change,) = primals, tangents
    return model, unless_a_jump_moves(change, model.signal, change.signal, (model.lower + model.upper) / 2)


refuse_moving_jumps.defjvp(_jvp, symbolic_zeros=True)
