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

from jaxbdsde.jax_tools.derivatives import stop_gradient, tangent_only
from jaxbdsde.jax_tools.folds import product
from jaxbdsde.jax_tools.fusion import fusion_barrier, total
from jaxbdsde.model.dates import APART
from jaxbdsde.model.diffusion import length, times_sigma
from jaxbdsde.model.equation import Equation, Value
from jaxbdsde.model.geometry import Geometry, Point, pick_least, picked
from jaxbdsde.scheme.euler import weak_taylor_step
from jaxbdsde.scheme.mirror import Contact, contact_of, mirrored

_BLUR = 0.4
OUT_OF_REACH = 12.0  # exp(-2 * 12) is far below rounding.


class KilledStep(NamedTuple):
    """Where a step ends (where it began, if that is outside), and the chance that it stayed inside."""

    x: Array
    survival: Array
    exit_value: Array  # The boundary value, times the chance of an exit.
    contact: Contact | None = None  # If there is a flux.


@jax.jit  # Traced once for all its uses.
def killed_step(
    equation: Equation,
    t: Array,
    h: Array,
    x: Point,
    xi: Float[Array, " m"],
    moves: tuple[Point, Point] | None = None,
    watch: Array | None = None,
) -> KilledStep:
    """One step from a point inside. The result is continuous in all that it depends on, but for a watch.

    `moves` come first, and may leave the domain: the whole move, and its part before the bridge. `watch` says
    whether the step ends at one of the `monitoring_times`.
    """
    inset = jnp.minimum(2 * APART * equation.horizon, h / 4)  # In case the domain jumps at either end.
    first, last = (equation.at(t + side * (h / 2 - inset)).geometry for side in (-1, 1))
    if equation.motion is not None and first.mirrors:
        x = mirrored(first.reflecting, x, 1)[0]
    start, origin, beyond, contact = x, x, None, None
    if moves is not None:
        start, origin = x + moves[0], x + moves[1]
        if first.parts and (equation.reads("drift", "x") or equation.reads("diffusion", "x")):
            beyond = jnp.where(first.contains(start), 0, moves[0])  # b and sigma are not read outside.
            start -= beyond
    end = weak_taylor_step(equation, t, h, start, xi)
    end = fusion_barrier(end if beyond is None else end + beyond)
    if last.mirrors:
        end, depths, pushes = mirrored(last.reflecting, end)
        contact = contact_of(end, depths, pushes, t + h / 2, xi) if "flux" in equation.functions else None
        end = fusion_barrier(jnp.where(last.reflecting.contains(end) | jnp.isnan(total(end)), end, x))
    if equation.stops:
        found = _bridged(equation, first.exits, last.exits, t, h, x, origin, end)
    elif watch is not None:
        found = _watched(equation, t + h / 2, h, end, watch)
    else:
        found = KilledStep(end, jnp.ones((), x.dtype), jnp.zeros(equation.shapes.k, x.dtype))
    return found._replace(contact=contact)


def _watched(equation: Equation, t: Array, h: Array, x: Point, watch: Array) -> KilledStep:
    """The test has the derivative that it would have if X were blurred by a part of its last step."""
    geometry = equation.watched_at(t)
    sigma = stop_gradient(equation.sigma(t, x) * (_BLUR * jnp.sqrt(h)))
    depths = geometry.depths(x, stop_gradient(geometry.spreads(x, sigma)))
    blurred = functools.reduce(
        jnp.multiply, [product(jax.nn.sigmoid(1.7 * jnp.clip(a, -9, 9))) for a in depths]
    )
    survival = jnp.where(watch, geometry.contains(x) + tangent_only(blurred), 1)
    value = equation.boundary(t, jnp.where(survival < 1, x, stop_gradient(x)))  # It may mean nothing inside.
    return KilledStep(x, survival, (1 - survival) * jnp.where(jnp.isfinite(value) | (survival < 1), value, 0))


def _bridged(
    equation: Equation,
    geometry: Geometry,
    last: Geometry,
    t: Array,
    h: Array,
    x: Point,
    origin: Point,
    end: Point,
) -> KilledStep:
    """The faces move evenly from the `geometry` to the `last`, for which the formula still holds."""
    sigma = equation.sigma(t, x) * jnp.sqrt(h)
    spreads = geometry.spreads(x, sigma)
    before, after = geometry.depths(origin, spreads), last.depths(end, spreads)
    products = [jnp.maximum(a, 0) * jnp.maximum(b, 0) for a, b in zip(before, after, strict=True)]
    # The face most likely to be hit. Of several that are crossed, the small term picks the first.
    picks = pick_least(
        [ab + 1e-3 * a / (a + jnp.abs(b) + 1e-6) for ab, a, b in zip(products, before, after, strict=True)]
    )
    safe = jnp.where(last.contains(end) | jnp.isnan(total(end)), end, x)
    if equation.reads("diffusion", "x") or geometry.has_level_set:
        # The level's volatility varies. The bridge feels the one halfway from the path to the face.
        middle = (x + safe) / 2
        middle = fusion_barrier(middle + geometry.towards(picks, middle, sigma) / 2)
        felt = length(
            times_sigma(equation.sigma(t, middle) * jnp.sqrt(h), jax.grad(geometry.face(picks))(middle))
        )
        ratio = picked(picks, spreads) / felt
        # It is a correction of first order, so a large one is not to be trusted.
        ratio = jnp.clip(jnp.where(jnp.isfinite(ratio), ratio, 1), 0.5, 2)
        products = [jnp.where(pick, ab * ratio**2, ab) for pick, ab in zip(picks, products, strict=True)]
    survival = functools.reduce(jnp.multiply, [product(1 - jnp.exp(-2 * ab)) for ab in products])
    if equation.has_level_boundary:
        return KilledStep(safe, survival, (1 - survival) * equation.boundary(t, x))
    # Along the boundary, a path has spread for half of the step when it leaves.
    near = picked(picks, products) < OUT_OF_REACH
    point = equation.at(t).geometry.exits.exit_point(picks, x + (end - x) / math.sqrt(2), sigma)
    if equation.motion is not None:  # Then a face may have jumped over x.
        point = jnp.where(geometry.contains(x), point, x)
    value: Value = equation.boundary(t, jnp.where(near, point, x))
    return KilledStep(safe, survival, jnp.where(near, (1 - survival) * value, 0))
