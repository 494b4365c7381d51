"""A step of X that is killed on the boundary, with exits by the Brownian bridge.

Given both ends of a step, a path stays inside a flat face with the chance

    p = 1 - exp(-2 dist(X) dist(X') / (h |n' sigma|^2))

and the faces are taken as independent. Killing between the times of the grid makes the weak error of order h,
where it is sqrt(h) without: E. Gobet, "Weak approximation of killed diffusion using Euler schemes",
Stochastic Processes and their Applications 87 (2000). A step returns p and draws no exit, so that it is
continuous, and can be differentiated.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxbdsde.jax_tools.fusion import dot, fusion_barrier, product, total
from jaxbdsde.model.diffusion import length, sigma_times, times_sigma
from jaxbdsde.model.equation import Equation, Value
from jaxbdsde.model.geometry import Point, pick_least, picked
from jaxbdsde.scheme.euler import weak_taylor_step

_OUT_OF_REACH = 12.0  # exp(-2 * 12) is far below rounding.


class KilledStep(NamedTuple):
    """Where a step ends (where it began, if that is outside), and the chance that it stayed inside."""

    x: Array
    survival: Array
    exit_value: Array  # The boundary value, times the chance of an exit.


@jax.jit  # Traced once for all its uses.
def killed_step(
    equation: Equation,
    t: Array,
    h: Array,
    x: Point,
    xi: Float[Array, " m"],
    moves: tuple[Point, Point] | None = None,
) -> KilledStep:
    """One step from a point inside. The result is continuous in all that it depends on.

    `moves` come first, and may leave the domain: the whole move, and its part before the bridge.
    """
    geometry, start, origin, beyond = equation.geometry, x, x, None
    if moves is not None:
        start, origin = x + moves[0], x + moves[1]
        if geometry.parts and (equation.reads("drift", "x") or equation.reads("diffusion", "x")):
            beyond = jnp.where(geometry.contains(start), 0, moves[0])  # b and sigma are not read outside.
            start -= beyond
    end = weak_taylor_step(equation, t, h, start, xi)
    end = fusion_barrier(end if beyond is None else end + beyond)
    if not geometry.parts:
        return KilledStep(end, jnp.ones((), x.dtype), jnp.zeros(equation.shapes.k, x.dtype))
    sigma = equation.sigma(t, x) * jnp.sqrt(h)
    spreads = geometry.spreads(x, sigma)
    before, after = geometry.depths(origin, spreads), geometry.depths(end, spreads)
    products = [jnp.maximum(a, 0) * jnp.maximum(b, 0) for a, b in zip(before, after, strict=True)]
    # The face most likely to be hit. Of several that are crossed, the small term picks the first.
    picks = pick_least(
        [ab + 1e-3 * a / (a + jnp.abs(b) + 1e-6) for ab, a, b in zip(products, before, after, strict=True)]
    )
    safe = jnp.where(geometry.contains(end) | jnp.isnan(total(end)), end, x)
    if equation.reads("diffusion", "x") or geometry.has_level_set:
        # The level's volatility varies. The bridge feels the one halfway from the path to the face.
        middle = (x + safe) / 2
        middle += geometry.towards(picks, middle, sigma) / 2
        felt = length(
            times_sigma(equation.sigma(t, middle) * jnp.sqrt(h), jax.grad(geometry.face(picks))(middle))
        )
        ratio = picked(picks, spreads) / felt
        # It is a correction of first order, so a large one is not to be trusted.
        ratio = jnp.clip(jnp.where(jnp.isfinite(ratio), ratio, 1), 0.5, 2)
        products = [jnp.where(pick, ab * ratio**2, ab) for pick, ab in zip(picks, products, strict=True)]
    survival = functools.reduce(jnp.multiply, [product(1 - jnp.exp(-2 * ab)) for ab in products])
    if not equation.reads("boundary", "x") and "boundary" in equation.functions:
        return KilledStep(safe, survival, (1 - survival) * equation.boundary(t, x))
    # Along the boundary, a path has spread for half of the step when it leaves.
    near = picked(picks, products) < _OUT_OF_REACH
    point = geometry.exit_point(picks, x + (end - x) / math.sqrt(2), sigma)
    value: Value = equation.boundary(t, jnp.where(near, point, x))
    return KilledStep(safe, survival, jnp.where(near, (1 - survival) * value, 0))


@jax.jit
def exit_hedge(equation: Equation, t: Array, h: Array, x: Point, xi: Array, z: Float[Array, "k m"]) -> Value:
    """What killing adds to the step of a function with this z, if that is flat along a flat face.

    The distance from such a face is a martingale for a killed Brownian motion, so the mean is zero.
    """
    geometry, sigma = equation.geometry, equation.sigma(t, x) * jnp.sqrt(h)
    spreads = geometry.spreads(x, sigma)
    across = jax.linearize(lambda x: [part.level(x) for part in geometry.parts], x)[1]
    added = []
    for a, spread, move in zip(
        geometry.depths(x, spreads), spreads, across(sigma_times(sigma, xi)), strict=True
    ):
        end = a + move * (inverse := 1 / spread)
        exits = jnp.exp(-2 * jnp.clip(a * end, 0, _OUT_OF_REACH)) * (a * end < _OUT_OF_REACH)
        added.append(fusion_barrier(-end * inverse * exits))

    def of_component(z: Array) -> Array:
        return sum(map(dot, across(sigma_times(sigma, z)), added)) * jnp.sqrt(h)  # type: ignore[no-any-return]

    return of_component(z[0])[None] if len(z) == 1 else jax.vmap(of_component)(z)
