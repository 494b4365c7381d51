"""What a method is: it turns a task and a key into one run."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxbdsde.jax_tools.compilation import Work
from jaxbdsde.jax_tools.derivatives import stop_gradient
from jaxbdsde.jax_tools.module import Module, Plain
from jaxbdsde.jax_tools.packing import packed
from jaxbdsde.jax_tools.sample import Sample
from jaxbdsde.methods.hints import EquationHints
from jaxbdsde.model.equation import Equation, Value
from jaxbdsde.model.geometry import Point
from jaxbdsde.model.region import Region
from jaxbdsde.model.status import Status
from jaxbdsde.regression.base import (
    BasisContext,
    BatchFunction,
    DesignPoints,
    Points,
)
from jaxbdsde.scheme.events import BREAKS

# In a block of paths on a CPU: 2 MB in float32, to stay in its cache. A factor of four either way changed the
# times of `paper-g1-stopped` and `hjb-100` by about a fifth.
CACHED_NUMBERS = 2**19


class Task(Plain):
    """All that one run needs but its key."""

    equation: Equation
    region: Region
    dw: Float[Array, "steps l"]
    sample: Sample = eqx.field(static=True)
    stride: int | None = eqx.field(static=True)  # Steps between stored states of the paths; None stores all.
    free_paths: bool = eqx.field(static=True, default=False)  # Whether the user left their number open.
    differentiating: bool = eqx.field(static=True, default=False)
    twice: bool = eqx.field(static=True, default=False)  # Like the next, it counts only if `differentiating`.
    rounds_terminal: bool = eqx.field(static=True, default=False)  # In derivatives, since its kinks move.
    on_cpu: bool = eqx.field(static=True, default=True)  # With the paths given, it changes only speed.
    breaks: int = eqx.field(static=True, default=BREAKS)  # The most, at events in time. 0 if there are none.
    staged: bool = eqx.field(static=True, default=False)  # Whether XLA will drop results that nobody reads.
    may_be_over: bool = eqx.field(static=True, default=False)  # Whether the horizon is zero, or is traced.
    # If fewer paths count than the sample has. Only a method that `takes_spare_paths` reads it.
    counted: Any = None

    @property
    def steps(self) -> int:
        return len(self.dw)

    @property
    def order(self) -> int:
        """Of the derivatives that must be right."""
        return 1 + self.twice if self.differentiating else 0

    @property
    def h(self) -> Array:
        return self.equation.horizon / self.steps

    def packed(self, tree: Any, shared: int = 0) -> Any:
        """As one array, unless that would give a derivative to parts that have none."""
        return tree if self.differentiating else packed(tree, self.dw.dtype, shared)

    def design_points(self, t: Array, x: Points, mask: Array) -> DesignPoints:
        """The points of a regression at time t."""
        hints = stop_gradient(EquationHints(self.equation, t, self.h))
        return DesignPoints(x, mask, self.sample, hints.equation.clock(hints.t), hints)


class ErrorEstimate(Plain):
    """What one run knows of its error, from a second solve with half the steps."""

    gaps: Float[Array, "values k"]  # Between the two solves, in y0 and in values that err as much as it does.
    rest: Float[Array, " k"]  # A bound on what both solves share, such as rounding.
    size: Array  # Of u around the start, or over a field's region.
    # The largest relative gap in each of `Solution`'s statistics, by name; None if they are not compared.
    statistics: dict[str, Array] | None = None
    evidence: Any = None  # What a method needs to refine itself.


class FittedField(Module):
    """u over a region, at all the times of one run."""

    sampled: ClassVar[bool]  # Whether runs differ.

    @abc.abstractmethod
    def on_grid(self, task: Task, n: Array, x: Point, key: Array) -> Value:
        """u at time n of the grid, before the horizon. `key` is the run's."""

    def between(self, task: Task, t: Array, x: Point, key: Array) -> Value:
        """u just after any time, along the chord of W: a line between the two times of the grid around t."""
        n = jnp.clip(jnp.floor(stop_gradient(t / task.h)), 0, task.steps - 1).astype(jnp.int32)

        def on_grid(n: Array) -> Value:
            return jnp.where(n == task.steps, task.equation.terminal(x), self.on_grid(task, n, x, key))

        left, right = jax.vmap(on_grid)(jnp.stack([n, n + 1]))
        return left + (t / task.h - n.astype(t.dtype)) * (right - left)

    @abc.abstractmethod
    def within(self, task: Task, n: Array) -> BatchFunction:
        """u at some time of step n, for terms that need it only to first order."""

    def neighbours(self, task: Task, x: Point) -> Points:
        """Points next to x, at which the basis errs as much as it can around there."""
        return x[None]


class Run(eqx.Module):
    """The results of one run."""

    y0: Float[Array, " k"]
    z0: Float[Array, "k m"]
    mean_y: Float[Array, "times k"]
    exit_probability: Array
    mean_exit_time: Array
    status: Status
    # Along paths, for each of a few starts: the error that fresh paths find in a field (0 at a point), and
    # the standard error of what this run found.
    residuals: tuple[Float[Array, "starts k"], Float[Array, "starts k"]] | None = None
    fits: FittedField | None = None
    estimate: ErrorEstimate | None = None
    second_fits: FittedField | None = None  # Those of the solve that checks this one.


@dataclasses.dataclass(frozen=True)
class Footprint:
    """The numbers that a run holds in memory."""

    fixed: int
    per_path: int
    per_path_step: int  # Only for the steps that are stored.


class Method(Module):
    """A scheme, with its basis. All but `resolve` is asked only of the method that `resolve` returns."""

    name: ClassVar[str]
    work: ClassVar[Work] = Work.LONG_LOOPS
    samples: ClassVar[bool] = True  # If not, one run stands for all, and it has no paths.
    takes_spare_paths: ClassVar[bool] = False  # Whether one compilation serves any smaller number of paths.
    implements: ClassVar[tuple[str, ...]] = ()  # Of the `EXTENSIONS`. A problem with another is refused.
    basis: eqx.AbstractVar[Any]

    @property
    def shares_a_fit(self) -> bool:
        """Whether `share` is too much work to do again for each batch of runs."""
        return False

    @abc.abstractmethod
    def resolve(
        self, equation: Equation, context: BasisContext, paths: int | None
    ) -> tuple["Method", int, int]:
        """The method to run, with every default filled in; the paths, and the default number of runs."""

    def footprint(self, equation: Equation, steps: int) -> Footprint:
        """What one run holds in memory."""
        raise NotImplementedError

    def block(self, equation: Equation) -> int:
        """How many paths to work on at once on a CPU, so that they stay in its cache."""
        raise NotImplementedError

    def cpu_batch(self, paths: int) -> int:
        """How many runs to take at once on a CPU."""
        return 1

    def splits(self, increments: int, field: bool) -> int:
        """Into how many parts to split a step over which `dw` has this many increments."""
        return 1

    def stages(self, task: Task) -> list[tuple[Work, Callable[..., Any]]]:
        """If it samples nothing: its run in parts, each of which takes the task and all earlier results."""
        return []

    def share(self, task: Task, key: Array) -> Any:
        """What all the runs have in common."""
        return None

    def run(self, task: Task, shared: Any, key: Array) -> Any:
        """One macro-run: a `Run`, or whatever `pool` makes one of."""
        raise NotImplementedError

    def most_rounds(self, task: Task) -> int:
        """How often each run may be made, with other random numbers. The results are added up."""
        return 1

    def is_enough(self, task: Task, shared: Any, runs: Any) -> Array:
        """Whether these sums, stacked over the runs, need no further round."""
        raise NotImplementedError

    def pool(self, task: Task, shared: Any, runs: Any) -> Run:
        """From the stacked results of `run` to the stacked runs."""
        return runs  # type: ignore[no-any-return]
