"""How an error in y or z at one midpoint reaches y0: to first order, and the likely size of the second."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxbdsde.methods.paths.time_grid import StaggeredTask, midpoint
from jaxbdsde.model.equation import Equation
from jaxbdsde.scheme.milstein import directional_step


def first_order(
    equation: Equation, t: Array, h: Array, dw: Array, x: Array, y: Array, z: Array, xi: Array
) -> tuple[Float[Array, "k k"], Float[Array, "k k"]]:
    """How a step passes on an error in y, and one in z, which the next step's dB / h measures."""
    if not equation.reacts:
        return jnp.eye(len(y), dtype=y.dtype), jnp.zeros((len(y), len(y)), y.dtype)
    growth = jax.jacfwd(lambda y: directional_step(equation, t, h, dw, x, y, z, None))(y)
    tilt = jax.jacfwd(lambda e: equation.f(t, x, y, z + e[:, None] * xi))(jnp.zeros_like(y))
    return growth, tilt * jnp.sqrt(h)


def second_order(task: StaggeredTask, misfit: Array, x: Array, y: Array, z: Array, alive: Array) -> Array:
    """What the curvature of f and g makes of errors in y and z whose martingale has the size `misfit`."""
    equation, m = task.equation, task.equation.shapes.m
    if not equation.reacts:
        return jnp.zeros_like(misfit)
    signs = jnp.asarray(np.random.default_rng(0).choice([-1, 1], z.shape[1:]), z.dtype)

    def curvature(n: Array, dw: Array, x: Array, y: Array, z: Array, sign: Array) -> Array:
        def change(side: Array) -> Array:
            dz = side * sign * misfit[:, None] / jnp.sqrt(m * equation.horizon)
            point = midpoint(task, n), x, y + side * misfit / 2, z + dz
            return task.length(n) * equation.f(*point) + (equation.g(*point) @ dw if equation.shapes.l else 0)

        below, at, above = jax.vmap(change)(jnp.array([-1, 0, 1], x.dtype))
        return (below + above) / 2 - at

    over_probes = jax.vmap(curvature, (None, None, 0, 0, 0, 0))
    curvatures = jax.vmap(over_probes, (0, 0, 0, 0, 0, None))(jnp.arange(task.steps), task.dw, x, y, z, signs)
    return jnp.abs(jnp.where(alive[..., None] & jnp.isfinite(curvatures), curvatures, 0).sum(0)).mean(0)
