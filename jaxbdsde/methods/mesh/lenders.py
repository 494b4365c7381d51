"""Where b or sigma reads t, a few steps build matrices and the others borrow them. This picks the few."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxbdsde.jax_tools.derivatives import stop_gradient
from jaxbdsde.methods.mesh.galerkin import cell_widths
from jaxbdsde.methods.mesh.space import SplineSpace
from jaxbdsde.model.equation import Equation
from jaxbdsde.scheme import generator
from jaxbdsde.scheme.time_grid import TimeGrid

_ALIKE = 0.01  # The share by which a borrower's rates may differ with no error worth another lender.
_POINTS = 256  # About so many points of the mesh are compared.
# Rates are h a / width^2 and h b / width. Below these no mode of a spline is stiff, so any lender serves.
_SLOW_DIFFUSION, _SLOW_DRIFT = 0.02, 0.5


def choose_lenders(
    space: SplineSpace, equation: Equation, grid: TimeGrid, count: int
) -> tuple[Int[Array, " count"], Int[Array, ""], Int[Array, " pieces"]]:
    """The pieces that may lend, how many of them are needed, and which each piece borrows from.

    The next lender is always the piece that is served worst so far. So coefficients that take at most
    `count` values get exact matrices.
    """
    space, equation, grid = stop_gradient((space, equation, grid))
    points = space.x.shape[1]
    chosen = np.random.default_rng(0).choice(points, min(points, _POINTS), replace=False)
    x, widths = space.x[:, chosen], cell_widths(space)[:, chosen]

    def rates(t: Array, h: Array) -> tuple[Array, Array]:
        b, a = generator.coefficients(equation, t, h, 2, x)
        return h * b / widths, h * a / (widths * widths[:, None])

    b, a = jax.vmap(rates)(grid.middles, grid.lengths)
    diagonal = jnp.stack([a[:, i, i] for i in range(len(x))], 1)

    def misfits(lender: Array) -> Float[Array, " pieces"]:
        scale = jnp.sqrt(diagonal[lender] + _SLOW_DIFFUSION)
        of_a = jnp.abs(a - a[lender]) / (scale * scale[:, None])
        of_b = jnp.abs(b - b[lender]) / (_SLOW_DRIFT + scale)
        return jnp.maximum(of_a.max((1, 2, 3)), of_b.max((1, 2)))

    def add(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], tuple[Array, ...]]:
        lender, best = state
        found = misfits(lender)
        best = jnp.minimum(best, found)
        return (jnp.argmax(best), best), (lender, found, best.max())

    start = jnp.argmax(diagonal.sum((1, 2))), jnp.full_like(grid.middles, jnp.inf)
    lenders, table, worst = jax.lax.scan(add, start, length=count)[1]
    needed = 1 + jnp.sum(worst[:-1] > _ALIKE)
    return lenders, needed, jnp.argmin(jnp.where((np.arange(count) < needed)[:, None], table, jnp.inf), 0)
