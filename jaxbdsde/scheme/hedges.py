"""Terms of mean zero that cancel most of the noise of a killed step.

Each is the step of a function of the depth that is a martingale for a Brownian motion killed at a flat face.
They take Euler's step with no drift, so their means are zero whatever the faces and the coefficients.
"""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxbdsde.jax_tools.fusion import dot, fusion_barrier, total
from jaxbdsde.model.diffusion import sigma_times
from jaxbdsde.model.equation import Equation, Value
from jaxbdsde.model.geometry import Point
from jaxbdsde.scheme.bridge import OUT_OF_REACH

_SOON = 1e-4  # In steps. The horizon is taken to be at least so far beyond the last.
_SLIM = 1e-3  # A chance of staying inside below which a path is hardly hedged.


@jax.jit
def exit_hedges(
    equation: Equation, t: Array, h: Array, x: Point, xi: Array, z: Float[Array, "k m"]
) -> tuple[Value, Array]:
    """What killing adds to the step of a function with this z, if that is flat along a flat face; and what
    the curvature of the chance of staying inside until the horizon then adds, as a share of that chance.

    The second is the shape of u where the terminal data do not meet the boundary's.
    """
    geometry, sigma = equation.at(t).geometry.exits, equation.sigma(t, x) * jnp.sqrt(h)
    spreads = geometry.spreads(x, sigma)
    across = jax.linearize(lambda x: [part.level(x) for part in geometry.parts], x)[1]
    steps_left = jnp.maximum((equation.horizon - t) / h - 0.5, _SOON)
    added, curved = [], []
    for a, spread, move in zip(
        geometry.depths(x, spreads), spreads, across(sigma_times(sigma, xi)), strict=True
    ):
        end = a + move * (inverse := 1 / spread)
        exits = jnp.exp(-2 * jnp.clip(a * end, 0, OUT_OF_REACH)) * (a * end < OUT_OF_REACH)
        exits = exits if equation.motion is None else exits * (a > 0)
        added.append(fusion_barrier(-end * inverse * exits))
        curved.append(_curved(jnp.maximum(a, 0), end, jnp.where(a > 0, 1 - exits, 0), steps_left))

    def of_component(z: Array) -> Array:
        return sum(map(dot, across(sigma_times(sigma, z)), added)) * jnp.sqrt(h)  # type: ignore[no-any-return]

    return of_component(z[0])[None] if len(z) == 1 else jax.vmap(of_component)(z), sum(map(total, curved))  # type: ignore[return-value]


def _curved(start: Array, end: Array, stays: Array, steps_left: Array) -> Array:
    """From the depths of a step's two ends, and its chance of staying inside."""
    now, then = jax.lax.rsqrt(2 * steps_left + 2), jax.lax.rsqrt(2 * steps_left)
    chance = jax.lax.erf(start * now)
    slope = 2 / math.sqrt(math.pi) * now * jnp.exp(-jnp.minimum((start * now) ** 2, 3 * OUT_OF_REACH))
    change = stays * jax.lax.erf(end * then) - chance - slope * (stays * end - start)
    return change / (chance + _SLIM)
