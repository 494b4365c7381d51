"""The staggered grid of the solver along paths.

The driver and the noise of step n act at its midpoint. X diffuses from each midpoint to the next, with half
a step at either end. This is Strang's symmetric splitting, at the cost of a one-sided one: it halves the
error in W. Without noise it is of second order, as far as the steps of X and of f are.

Here each piece of a broken step counts as a step. After a jump of the data comes a piece of next to no
length, so that X does not diffuse across the jump in one go.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxbdsde.methods.base import Task
from jaxbdsde.model.equation import Equation
from jaxbdsde.regression.base import BatchFunction, Points, Values
from jaxbdsde.scheme.events import Events
from jaxbdsde.scheme.time_grid import APART, TimeGrid


class StaggeredTask(Task):
    """A task on a given grid. Its `steps` count the pieces, those that are not used too."""

    grid: TimeGrid = None  # type: ignore[assignment]

    @classmethod
    def of(cls, task: Task, grid: TimeGrid) -> "StaggeredTask":
        fields: dict[str, Any] = {field.name: getattr(task, field.name) for field in dataclasses.fields(task)}
        return cls(**fields | dict[str, Any](dw=grid.dw, grid=grid))

    @property
    def h(self) -> Array:
        return self.grid.h

    @property
    def last(self) -> Array | int:
        return (self.steps if self.grid.used is None else self.grid.used) - 1

    def length(self, n: Array | int) -> Array:
        return self.h if self.grid.shares is None else self.h * self.grid.shares[n]

    def if_used(self, n: Array, step: Callable[[Any], Any], carry: Any) -> Any:
        """The next carry and the output of step n. One that is not used does nothing, and puts out zeros."""
        if self.grid.used is None:
            return step(carry)
        step = jax.jit(step)  # Traced once, for its shapes and for its values.
        zeros = jax.tree.map(lambda s: jnp.zeros(s.shape, s.dtype), step.eval_shape(carry)[1])
        return jax.lax.cond(n <= self.last, step, lambda carry: (carry, zeros), carry)


def staggered_breaks(events: Events | None, every: int) -> Array | None:
    return events and jnp.concatenate([events.breaks(every), events.jumps + 1.5 * APART])


def midpoint(task: StaggeredTask, n: Array) -> Array:
    """The time in the middle of step n."""
    return task.grid.middles[n]


def diffusion_interval(task: StaggeredTask, n: Array | int) -> tuple[Array, Array]:
    """The centre and the length of the interval from midpoint n to the next. For n = -1 it starts at 0."""
    here, following = jnp.maximum(n, 0), jnp.minimum(n + 1, task.last)
    before, after = (
        jnp.where(n < 0, 0, task.length(here)),
        jnp.where(n >= task.last, 0, task.length(following)),
    )
    span = (before + after) / 2
    return jnp.where(n < 0, 0, midpoint(task, here)) + span / 2, span


def or_terminal(equation: Equation, last: Array, v: BatchFunction) -> BatchFunction:
    """The function at the end of an interval: the terminal one if that is the `last`, else v."""

    def function(x: Points) -> Values:
        return jax.lax.cond(last, jax.vmap(equation.terminal), lambda x: v(x), x)

    return function
