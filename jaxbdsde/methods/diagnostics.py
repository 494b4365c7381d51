"""Tests of the schemes' assumptions, on a few points of the solution at each step."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxbdsde.jax_tools.derivatives import stop_gradient
from jaxbdsde.methods.base import Task
from jaxbdsde.model.diffusion import amplitudes, length, sigma_times, times_sigma
from jaxbdsde.model.equation import Equation, Slope, Value
from jaxbdsde.model.geometry import Point, pick_least
from jaxbdsde.model.status import WarningFlag, flag
from jaxbdsde.scheme.time_grid import TimeGrid

PROBES = 16  # Paths at each step. An assumption that none of them sees broken matters little to y0.
_LEAST_DEPTH = 2.5  # Some point must lie this many standard deviations of a step from the boundary.
# A step is too large for X if b or sigma change by this share within it, over this share of all the steps.
_STIFF, _OFTEN = 0.3, 0.25
# At a hundredth of the way from a face that X can attain, such a share of sigma is left if it dies there. The
# drift there matters at these multiples of the one that just keeps X from the face.
_DYING, _HELD = (0.016, 0.4), (0.1, 2.0)
# The relative error from f and g that is worth a warning, by the order of the method. The first-order method
# is the paper's, whose own settings are coarse.
_STEP_ERROR = {1: 0.05, 2: 0.01}


def broken_assumptions(
    task: Task,
    grid: TimeGrid,
    order: int | None,
    x: Float[Array, "steps n d"],
    y: Float[Array, "steps n k"],
    z: Float[Array, "steps n k m"],
    alive: Bool[Array, "steps n"],
) -> Array:
    """The bits of the broken assumptions. `order` is that of the method's expansion of f and g, or None if
    its error covers that."""
    task, x, y, z, grid = stop_gradient((task, x, y, z, grid))
    equation, used = task.equation, task.steps if grid.used is None else grid.used
    t, h = (jnp.repeat(a, x.shape[1]) for a in (grid.middles, grid.lengths))
    flat = [a.reshape(len(t), *a.shape[2:]) for a in (x, y, z)]

    def by_step(values: Array) -> Array:
        values = jnp.where(alive, jnp.nan_to_num(values).reshape(alive.shape), 0)
        return values.sum(1) / jnp.maximum(alive.sum(1), 1).astype(values.dtype)

    bits = jnp.int32(0)
    if order or equation.reads("noise", "z"):
        f_y, f_z, g_y, alpha = jax.vmap(lambda *point: rates(equation, *point))(t, *flat)
        bits |= flag(WarningFlag.STRONG_NOISE, alive.ravel() & too_strong(equation, alpha))
    if order:
        bits |= step_flag(order, task.steps, by_step(h * f_y), by_step(h * f_z**2), by_step(h * g_y**2))
    if equation.reads("drift", "x") or equation.reads("diffusion", "x"):
        stiff = jax.vmap(lambda t, x: _stiffness(equation, t, x))(t, flat[0]) * h > _STIFF
        bits |= flag(WarningFlag.DRIFT_STEP, jnp.sum(by_step(stiff.astype(x.dtype))) > _OFTEN * used)
    if equation.geometry.parts:
        depth, swept = jax.vmap(functools.partial(_room, equation))(t, h, flat[0])
        if equation.stops and equation.is_curved_in_x("diffusion"):
            swept |= alive.ravel() & jax.vmap(functools.partial(_is_held_off, equation))(t, h, flat[0])
        if grid.used is not None:  # Any point is deep in units of a short piece.
            counts = jnp.repeat(grid.is_used & (grid.lengths > grid.h / 2), x.shape[1])
            depth, swept = jnp.where(counts | ~counts.any(), depth, 0), swept & counts
        bits |= flag(WarningFlag.DOMAIN_STEP, jnp.max(depth) < _LEAST_DEPTH) | flag(
            WarningFlag.DEGENERATE, swept
        )
    return bits


def too_strong(equation: Equation, alpha: Array) -> Array:
    """Whether the noise is too strong for the SPDE to be parabolic."""
    return (alpha >= 1 - 1e-6) & (not equation.stratonovich)


def step_flag(order: int, steps: int, f_y: Array, f_z: Array, g_y: Array) -> Array:
    """From h |f_y|, h |f_z|^2 and h |g_y|^2, at times that are spread evenly over the steps."""
    # The first terms that the expansion leaves out, added up over the steps; those of g have random signs.
    factorial = math.factorial(order + 1)
    terms = jnp.stack([f_y ** (order + 1) / factorial + f_z**2 / 2, g_y ** (order + 1) / factorial])
    of_f, of_g = steps * terms.mean(1)
    return flag(WarningFlag.DRIVER_STEP, of_f + jnp.sqrt(of_g) > _STEP_ERROR[order])


def rates(equation: Equation, t: Array, x: Point, y: Value, z: Slope) -> tuple[Array, ...]:
    """The operator norms of df/dy, df/dz and dg/dy, and the square of that of dg/dz."""

    def norm(name: str, argument: str) -> Array:
        if not equation.reads(name, argument):
            return jnp.zeros((), x.dtype)
        fn = equation.f if name == "driver" else equation.g
        jacobian = jax.jacrev(fn, "txyz".index(argument))(t, x, y, z)
        return _operator_norm(jacobian.reshape(-1, y.size if argument == "y" else z.size))

    return norm("driver", "y"), norm("driver", "z"), norm("noise", "y"), norm("noise", "z") ** 2


def _operator_norm(matrix: Array) -> Array:
    if 1 in matrix.shape:
        return length(matrix.ravel())
    start = jnp.asarray(np.random.default_rng(0).standard_normal(matrix.shape[1]), matrix.dtype)

    def iterate(_: int, v: Array) -> Array:
        v = matrix.T @ (matrix @ v)
        return v / length(v)

    return length(matrix @ jax.lax.fori_loop(0, 12, iterate, start))


def _stiffness(equation: Equation, t: Array, x: Point) -> Array:
    """The rate at which b and sigma change along a typical move."""
    move = amplitudes(equation.sigma(t, x))
    _, (db, dsigma) = jax.jvp(
        lambda x: (equation.b(t, x), equation.sigma(t, x)), (x,), (move / length(move),)
    )
    return length(db) + jnp.sum(dsigma**2)


def _room(equation: Equation, t: Array, h: Array, x: Point) -> tuple[Array, Array]:
    """The greatest depth found near x, and whether the drift alone sweeps x to the boundary."""
    geometry, sigma = equation.at(t).geometry, equation.sigma(t, x) * jnp.sqrt(h)

    def climb(x: Point, _: None) -> tuple[Point, Array]:
        picks = pick_least(geometry.depths(x, geometry.spreads(x, sigma)))
        across = times_sigma(sigma, jax.grad(geometry.face(picks))(x))
        return x + sigma_times(sigma, across / length(across)), geometry.depth(x, sigma)

    depths = jax.lax.scan(climb, x, length=8)[1]
    drifted = geometry.depth(x + h * equation.b(t, x), sigma)
    return jnp.nanmax(depths), (drifted < 1) & (depths[0] - drifted > 2) & equation.stops


def _is_held_off(equation: Equation, t: Array, h: Array, x: Point) -> Array:
    """Whether x is within reach of an exit on which the diffusion dies, and the drift is inward.

    Steps then cross it far more often than X does, and that error falls too slowly for an estimate to see.
    """
    geometry, sigma = equation.at(t).geometry.exits, equation.sigma(t, x) * jnp.sqrt(h)
    normal = jax.grad(geometry.face(pick_least(geometry.depths(x, geometry.spreads(x, sigma)))))(x)
    across, depth = times_sigma(sigma, normal), geometry.depth(x, sigma)
    near = x - 0.99 * depth * sigma_times(sigma, across / length(across))
    there = length(times_sigma(equation.sigma(t, near) * jnp.sqrt(h), normal))
    share, drift = there / length(across), h * jnp.sum(normal * equation.b(t, near))
    held = 0.02 * depth * drift / (share * there)
    dies = (share > _DYING[0]) & (share < _DYING[1])
    return dies & (depth**2 * h < equation.horizon) & (held > _HELD[0]) & (held < _HELD[1])
