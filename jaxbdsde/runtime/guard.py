"""The cases that need no solver: a start outside the domain, a horizon of zero, and invalid input."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxbdsde.jax_tools.derivatives import live_if
from jaxbdsde.methods.base import Run, Task
from jaxbdsde.model.status import Failure, Status


def guarded(task: Task, solve: Callable[[Task], Run]) -> Run:
    """The runs of `solve`, unless this is one of those cases."""
    equation = task.equation
    inside = equation.geometry.contains(task.region.interior_point(equation.geometry))
    is_over = inside & (equation.horizon == 0) if task.may_be_over else False
    cases = [(~inside, _from_outside)] * bool(equation.geometry.parts) + [(is_over, _over)] * task.may_be_over

    def only_if(condition: Any) -> Task:
        return live_if(condition, task) if task.differentiating and cases else task

    runs = solve(only_if(inside & jnp.logical_not(is_over)))
    for holds, result in cases:
        found = result(only_if(holds), runs)
        runs = jax.tree.map(lambda a, b, holds=holds: jnp.where(holds, a, b), found, runs)
    valid, status = _is_valid(task), runs.status
    code, step = jnp.where(valid, status.code, int(Failure.INPUT)), jnp.where(valid, status.step, 0)
    return dataclasses.replace(runs, status=Status(code, step, status.concerns))


def _from_outside(task: Task, like: Run) -> Run:
    """A start on or outside the boundary has left at time 0."""
    zero, y = _zeros(like), task.equation.boundary(jnp.zeros_like(task.h), task.region.center)
    return dataclasses.replace(zero, y0=y, mean_y=y, exit_probability=zero.exit_probability + 1)


def _over(task: Task, like: Run) -> Run:
    """The terminal data. Their derivative in the horizon is NaN, since it has only one side."""
    equation, x0 = task.equation, task.region.interior_point(task.equation.geometry)
    y, z = (a[0] for a in equation.with_z(0 * task.h, jax.vmap(equation.terminal), x0[None]))
    y += 0 * jnp.sqrt(equation.horizon)
    return dataclasses.replace(_zeros(like), y0=y, z0=jnp.where(jnp.isfinite(z), z, 0), mean_y=y)


def _zeros(like: Run) -> Run:
    return jax.tree.map(lambda a: np.zeros(a.shape, a.dtype), like)  # type: ignore[no-any-return]


def _is_valid(task: Task) -> Array:
    """What `prepare` checks, for values that were being traced there."""
    equation = task.equation
    valid = (equation.horizon >= 0) & jnp.isfinite(task.dw).all() & jnp.isfinite(task.region.center).all()
    lower, upper = equation.geometry.bounds(task.region.center)
    return valid & jnp.all(lower < upper)
