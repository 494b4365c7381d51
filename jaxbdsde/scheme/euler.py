"""One step of X, on the whole space.

Euler's step is that of Matoussi and Sabbagh, section 3.2.1. The weak Taylor step adds to it the terms of the
Ito-Taylor expansion that hold first derivatives of b and sigma:

    X' = X + e + (h Db[e] + Dsigma[e] dB - h sum_j Dsigma_j[sigma_j]) / 2,      e = b h + sigma dB

Second derivatives are left out, so it is of weak order one in general. It is of order two where b and sigma
are affine in x and the noises commute, unless more than three of them are mixed by a sigma that reads x.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxbdsde.model.diffusion import Sigma, sigma_times
from jaxbdsde.model.equation import Equation
from jaxbdsde.model.geometry import Point


def euler_terms(
    equation: Equation, t: Array, h: Array, x: Point, db: Float[Array, " m"]
) -> tuple[Point, Point]:
    """b h and sigma dB."""
    return h * equation.b(t, x), sigma_times(equation.sigma(t, x), db)


@jax.jit  # Traced once for all its uses.
def weak_taylor_step(equation: Equation, t: Array, h: Array, x: Point, xi: Float[Array, " m"]) -> Point:
    """X after a step of length h whose midpoint is at time t, from the standard normals xi."""
    db = jnp.sqrt(h) * xi
    e, second = jnp.add(*euler_terms(equation, t, h, x, db)), jnp.zeros_like(x)

    def sigma_along(move: Point) -> Sigma:
        return jax.jvp(lambda x: equation.sigma(t, x), (x,), (move,))[1]

    if equation.reads("drift", "x"):
        second += h * jax.jvp(lambda x: equation.b(t, x), (x,), (e,))[1]
    if equation.reads("diffusion", "x"):
        # The sum over j is a trace. With many noises, the signs of xi estimate it without bias.
        signs = jnp.where(xi < 0, -1, 1).astype(x.dtype)[None]
        probes, sigma = jnp.eye(len(xi), dtype=x.dtype) if len(xi) <= 3 else signs, equation.sigma(t, x)
        trace = sum(sigma_times(sigma_along(sigma_times(sigma, p)), p) for p in probes)
        second += sigma_times(sigma_along(e), db) - h * trace
    # A square root has no derivative at zero, where Euler's step is still sound.
    return x + e + jnp.where(jnp.isfinite(second), second / 2, 0)


def may_be_of_first_order(equation: Equation) -> bool:
    """Whether the weak Taylor step may, as far as the form of b and sigma tells."""
    mixes = equation.reads("diffusion", "x") and equation.shapes.m > 1
    return mixes or any(map(equation.is_curved_in_x, ("drift", "diffusion")))
