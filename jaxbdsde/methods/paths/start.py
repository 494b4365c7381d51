"""u and z at a time of the grid and one point: a mean over half a step, which needs no regression."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxbdsde.jax_tools import draws
from jaxbdsde.jax_tools.derivatives import with_gradient
from jaxbdsde.jax_tools.sample import Sample, where_rows
from jaxbdsde.methods.base import Task
from jaxbdsde.methods.paths.time_grid import StaggeredTask, diffusion_interval
from jaxbdsde.model.diffusion import times_sigma
from jaxbdsde.model.equation import Slope, Value
from jaxbdsde.model.geometry import Point
from jaxbdsde.regression.base import Fit, Values
from jaxbdsde.scheme.bridge import antithetic_mean
from jaxbdsde.scheme.euler import weak_taylor_step

# Pairs of steps, +xi and -xi. A pair is exact for a plane, so only the curvature of v leaves an error.
_VALUE_PAIRS = 4096  # A quarter of them above three dimensions.
_SLOPE_PAIRS = 64


def half_step_mean(task: Task, t: Array, h: Array, v: Fit, x: Point, key: Array, pairs: int) -> Value:
    """u(t, x), from the function v at the time t + h."""
    equation, sample = task.equation, Sample(pairs)
    member = sample.index()
    xi = draws.lattice(key, jnp.zeros_like(member), member, pairs, equation.shapes.m, x.dtype)

    def mean(xi: Array) -> Values:
        return antithetic_mean(equation, t + h / 2, h, v, jnp.tile(x, (len(xi), 1)), xi, task.on_cpu)[0]

    return sample.mean(sample.map(mean, xi))


def y0_and_z0(task: StaggeredTask, v: Fit, key: Array) -> tuple[Value, Slope]:
    """From v at the first midpoint."""
    equation, zero = task.equation, jnp.zeros_like(task.h)
    x0, m = task.region.interior_point(equation.geometry), equation.shapes.m
    y0 = half_step_mean(
        task,
        zero,
        task.length(0) / 2,
        v,
        x0,
        key,
        _VALUE_PAIRS if equation.shapes.d <= 3 else _VALUE_PAIRS // 4,
    )
    # Z is the slope of the same mean over steps that stay inside, so that it has a derivative of its own.
    half = np.random.default_rng(0).standard_normal((_SLOPE_PAIRS, m))
    xi = jnp.asarray(np.concatenate([half, -half]) / np.sqrt(np.mean(half**2, 0)), x0.dtype)
    step = jax.vmap(functools.partial(weak_taylor_step, equation, *diffusion_interval(task, -1)))
    starts = jnp.tile(x0, (len(xi), 1))
    inside = jax.vmap(equation.geometry.contains)(step(starts, xi))
    xi = where_rows(inside & jnp.roll(inside, _SLOPE_PAIRS), xi)
    _, gradients = with_gradient(lambda x: v(step(x, xi)), starts)
    return y0, times_sigma(equation.sigma(zero, x0), gradients.mean(0))
