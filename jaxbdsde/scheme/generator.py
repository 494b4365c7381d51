"""The generator of X, L u = b . grad(u) + a : Hessian(u), with a = sigma sigma' / 2."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxbdsde.jax_tools.fusion import dot
from jaxbdsde.model.equation import Equation
from jaxbdsde.model.geometry import Point

# Where steps are never broken, coefficients that read t are sampled about this often over the horizon, so
# that a step feels a short event.
_TIMES = 2048
_MOST_PER_STEP = 64


def varies_in_time(equation: Equation) -> bool:
    return equation.reads("drift", "t") or equation.reads("diffusion", "t")


def samples_per_step(steps: int) -> int:
    return min(max(math.ceil(_TIMES / steps), 2), _MOST_PER_STEP)


def coefficients(
    equation: Equation, t: Array, h: Array, count: int, x: Float[Array, "d points"], pace: Array | None = None
) -> tuple[Float[Array, "d points"], Float[Array, "d d points"]]:
    """The means of b and a at `count` times of the step of length h whose midpoint is t.

    Points with a `pace` pass through x at t, so those next to a wall that moves stay on their side of it.
    """

    def at(t: Array, x: Point) -> tuple[Array, Array]:
        sigma = equation.sigma(t, x)
        if sigma.ndim == 1:
            return equation.b(t, x), jnp.where(np.eye(len(x), dtype=bool), sigma**2 / 2, 0)
        return equation.b(t, x), dot(sigma[:, None], sigma[None]) / 2

    everywhere = jax.vmap(at, (None, -1), -1)

    def after(wait: Array) -> tuple[Array, Array]:
        return everywhere(t + wait, x if pace is None else x + wait * pace)

    if not varies_in_time(equation):
        return everywhere(t, x)
    if count == 2:  # Gauss's rule, written out since a CPU is slow to reduce so short an axis.
        (b, a), (b2, a2) = (after(side * h / 12**0.5) for side in (-1, 1))
        return (b + b2) / 2, (a + a2) / 2
    offsets = ((np.arange(count) + 0.5) / count - 0.5).astype(x.dtype)
    b, a = jax.vmap(after)(offsets * h)
    return b.mean(0), a.mean(0)


def terms(
    equation: Equation, b: Array, a: Array, pace: Array | None = None
) -> tuple[list[np.ndarray], list[Array]]:
    """The terms of L that the problem has: how often each differentiates along each axis, and its factor.

    They are as seen from points that move at this `pace`.
    """
    unit, full = np.eye(len(b), dtype=int), len(equation.functions["diffusion"].code.shape) == 2
    drifts, b = "drift" in equation.functions or pace is not None, b if pace is None else b - pace
    found = [(unit[i], b[i]) for i in range(len(b)) if drifts]
    for i, j in zip(*np.triu_indices(len(b)), strict=True):
        if i == j or full:
            found.append((unit[i] + unit[j], a[i, j] if i == j else 2 * a[i, j]))
    return [order for order, _ in found], [factor for _, factor in found]
