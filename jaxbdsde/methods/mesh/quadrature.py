"""What the Gauss points miss of coefficients that jump, and what that does to y0.

Three points in a cell place a jump only to a part of its width. That error is of first order and has any
sign, so the meshes that check a solve may all share it by chance. A far finer rule shows it.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxbdsde.jax_tools.fusion import dot, long_total, total
from jaxbdsde.methods.base import Task
from jaxbdsde.methods.mesh.forms import Coefficients, Loads
from jaxbdsde.methods.mesh.space import SplineSpace, points_per_cell
from jaxbdsde.model.diffusion import times_sigma
from jaxbdsde.model.equation import Equation
from jaxbdsde.model.geometry import Point
from jaxbdsde.model.jumps import may_jump
from jaxbdsde.scheme.time_grid import TimeGrid

_WINDOWS = 8  # Of time. Each is read in its middle.


def jumping_coefficients(equation: Equation) -> list[str]:
    """Those of b, sigma, f and g that may jump in x, y or z. Modes are integrated by `reaction`."""
    names = ["drift", "diffusion", "driver", *["noise"] * (not equation.has_modes)]
    return [n for n in names if n in equation.functions and may_jump(equation.functions[n], "xyz")]


def needs_finer_rule(task: Task) -> bool:
    """Over a field's region, the meshes do not agree by chance."""
    return task.region.kind == "point" and bool(jumping_coefficients(task.equation))


def gap_of_jumps(equation: Equation, missed: list[Any]) -> Array:
    """From what the first mesh misses, and then those that check it.

    Where sigma jumps, so does the curvature of u, which a spline cannot follow. That adds an error as large
    as the rule's usually is, so the worst of the meshes counts.
    """
    return jnp.abs(jnp.stack(missed if "diffusion" in jumping_coefficients(equation) else missed[:1])).max()


def missed_over_time(
    equation: Equation,
    x0: Point,
    space: SplineSpace,
    grid: TimeGrid,
    us: Float[Array, "times k n"],
    laws: Float[Array, "pieces n"],
    knots: Float[Array, "times d cells+1"] | None,
) -> Float[Array, " k"]:
    """The part of y0 that is missed, to first order. `knots` are given if they move."""
    count, used = min(_WINDOWS, len(grid.dw)), len(grid.dw) if grid.used is None else grid.used
    ends = np.arange(count + 1, dtype=np.int32) * used // count
    w = jnp.cumsum(jnp.pad(grid.dw, ((1, 0), (0, 0))), 0)

    def in_window(window: tuple[Array, Array, Array]) -> Array:
        piece, h, dw = window
        t, own = grid.middles[piece], space
        then = equation.at(t)
        if knots is not None:
            per_cell = points_per_cell(then.geometry, knots.shape[2] - 1)
            own = SplineSpace.of(space.box._replace(knots=knots[piece]), then.geometry, x0, per_cell)
        return long_total(missed_loads(then, own, t, h, dw, us[piece]) * laws[piece])

    windows = (ends[:-1] + ends[1:]) // 2, jnp.diff(grid.edges[ends]), jnp.diff(w[ends], axis=0)
    return jax.lax.map(in_window, windows).sum(0)  # type: ignore[no-any-return]


def missed_loads(
    equation: Equation, space: SplineSpace, t: Array, h: Array, dw: Float[Array, " l"], u: Coefficients
) -> Loads:
    """Of the terms that may jump, over a time h: their loads by the finer rule, less those by Gauss's."""
    names, grid = jumping_coefficients(equation), space.grid

    def increment(x: Point, y: Array, gradient: Array, hessian: Array) -> Array:
        sigma = equation.sigma(t, x)
        z = times_sigma(sigma, gradient)
        curvature = jnp.diagonal(times_sigma(sigma, times_sigma(sigma, hessian).mT), 0, 1, 2)
        terms = {
            "drift": lambda: h * dot(gradient, equation.b(t, x)),
            "diffusion": lambda: h / 2 * total(curvature),
            "driver": lambda: h * equation.f(t, x, y, z),
            "noise": lambda: dot(equation.g(t, x, y, z), dw),
        }
        return functools.reduce(jnp.add, [terms[name]() for name in names])

    state = [space.safe(a) for a in (grid.values(u), grid.gradients(u), grid.hessians(u))]
    finer = space.sampled(increment, equation.geometry.split()[1], *map(space.at_samples, state))
    missed = finer - jax.vmap(increment, -1, -1)(space.x, *state)
    return space.loads(jnp.where(jnp.isfinite(missed), missed, 0))
