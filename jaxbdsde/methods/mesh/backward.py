"""The backward step on the mesh. With rho = A c + s, the rate at which X and the boundary change u,

    m = c + Psi(h / 2) rho                        u half a step back, had f and g not acted
    r = Milstein's increment at y = m, z = grad(m) sigma
    c <- c + Psi(h) (rho + <r> / h)               where <r> holds the integrals of r against the splines

So X and its exits have only the error of Psi, and what f and g add is spread over the step and diffuses from
there. That is an exponential integrator: M. Hochbruck and A. Ostermann, "Exponential integrators", Acta
Numerica 19 (2010).
"""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxbdsde.jax_tools.fusion import total
from jaxbdsde.jax_tools.recurrence import Share, recur
from jaxbdsde.methods.mesh.forms import Coefficients
from jaxbdsde.methods.mesh.grid import GridValues
from jaxbdsde.methods.mesh.maps import StepMaps
from jaxbdsde.methods.mesh.points import AtPoints
from jaxbdsde.methods.mesh.steps import LinearSteps
from jaxbdsde.scheme.milstein import jacobian_expansion

_REFINEMENTS = 4  # On the shipped barrier options, twice as many change y0 by less than 1e-6.


def backward(
    operators: LinearSteps, differentiating: bool, skips: bool
) -> tuple[Coefficients, Array, Array | None]:
    """u at time 0; u at the end of each piece; and what f and g added in each.

    The loop `skips` the pieces that are not used, or works them out and drops the result.
    """
    space, grid = operators.space, operators.grid
    at_points = AtPoints(space, operators.equation, differentiating)

    def step(linear: StepMaps, c: Coefficients, t: Array, h: Array, dw: Array) -> tuple[Coefficients, Any]:
        moved, y, gradient = linear.predict(c)  # Psi(h) rho; m at the points; its gradient.
        if y is None:
            return c + moved, None
        y, z = space.safe(y), at_points.z(t, gradient)
        r, directions, coupling = at_points(lambda e, *point: jacobian_expansion(e, t, h, dw, *point), y, z)
        if directions is not None:  # The part of r that acts through z.
            changes = at_points.z(t, linear.smooth(directions.reshape(-1, y.shape[1])))
            r += total(coupling * changes.reshape(-1, y.shape[1]), 1)
        added = linear.propagate(r)  # Psi(h) <r> / h.
        return c + moved + added, added

    def step_with(share: Share) -> Any:
        maps = StepMaps.of(operators, share)

        def if_used(c: Coefficients, item: Any) -> tuple[Coefficients, Any]:
            piece, dw, is_used = item
            after, added = step(maps(piece), c, piece.t, operators.length(piece), dw)
            return after if is_used is None else jnp.where(is_used, after, c), added

        return if_used

    items = operators.items, grid.dw, None if skips else grid.is_used
    return recur(step_with, _terminal(operators), items, differentiating, grid.used if skips else None)


def _terminal(operators: LinearSteps) -> Coefficients:
    """The least-squares fit to the terminal data, but for modes that the first step wipes out.

    K stands in for the inverse of M. Each refinement leaves gamma lambda / (1 + gamma lambda) of the error in
    a mode that decays at the rate lambda.
    """
    space, equation, resolve = operators.space, operators.equation, operators.last().propagator.resolve
    values = space.sampled(equation.terminal, equation.geometry.split()[1])

    def fit(values: GridValues) -> Coefficients:
        loads = space.loads(values)
        return jax.lax.fori_loop(
            0, _REFINEMENTS, lambda _, c: c + resolve(loads - operators.mass(c)), 0 * loads
        )

    # XLA's CPU compiler takes 25 ms over a product with a single row, and none over one with two.
    return jax.lax.platform_dependent(
        values, cpu=lambda a: fit(jnp.pad(a, ((0, 1), (0, 0))))[:-1], default=fit
    )
