"""The solution over a whole region and at all times, from one solve."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxbdsde.api.field_error import field_error
from jaxbdsde.api.process import SamplePaths, sample_paths
from jaxbdsde.jax_tools import draws
from jaxbdsde.jax_tools.derivatives import differentiable_up_to, live_if, refuse_derivative, stop_gradient
from jaxbdsde.jax_tools.products import with_isolated_products
from jaxbdsde.jax_tools.settings import own_settings
from jaxbdsde.jax_tools.sharding import with_plain_types
from jaxbdsde.jax_tools.tracing import as_array
from jaxbdsde.methods.base import FittedField, Method, Task
from jaxbdsde.methods.bridge_milstein import BridgeMilstein
from jaxbdsde.methods.mesh.solver import GalerkinMilstein
from jaxbdsde.model import checks
from jaxbdsde.model.dates import due_at, exercised, is_knocked_out
from jaxbdsde.model.domains import Ball, Box, fixed
from jaxbdsde.model.equation import Value
from jaxbdsde.model.geometry import Point
from jaxbdsde.model.intervals import student
from jaxbdsde.model.problem import Problem
from jaxbdsde.model.region import region_around
from jaxbdsde.model.solution import Settings
from jaxbdsde.model.status import Status, raise_or_warn
from jaxbdsde.runtime.adaptation import adapted
from jaxbdsde.runtime.job import Job, prepare
from jaxbdsde.runtime.pooling import Outcome, standard_deviation
from jaxbdsde.typing import IncrementsLike, PointLike, ProgressCallback, ScalarLike

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_TOO_OFTEN = (
    "on a mesh a field has two derivatives in x, and along paths one; `Field.z` is the first of those. In t "
    "it has one. For more, take a central difference"
)
_PATHS_DERIVATIVE = "`Field.paths` draws exits, so it has no derivative: differentiate `Field.u`"


class Field(eqx.Module):
    """The function u on a region, for t from 0 to the horizon. Each method takes one time and one point.

    Outside the region or the time interval they raise `ValueError`, or give NaN under a transformation.
    In the region but outside the domain, u is the boundary value and z is zero; beyond a reflecting face
    both are NaN. With an infinite horizon, u is the same at all times.

    Attributes:
        status: Success or the cause of failure, and any warnings.
        settings: The method, basis, steps, paths and runs that were used.
    """

    status: Status
    _task: Task
    _fits: FittedField  # With a first axis for the runs.
    _levels: Float[Array, "fine+1 l"]  # W on the grid on which the user gave it.
    _key: Array
    settings: Settings = eqx.field(static=True)
    _check: tuple[FittedField, Float[Array, " k"]] | None = None  # The second solve, and what both share.

    @own_settings()
    def u(self, t: ScalarLike, x: PointLike) -> Float[Array, "*y"]:
        """The solution, as the mean over the runs."""
        return _values(*self._limited(t, x))[0]

    @own_settings()
    def z(self, t: ScalarLike, x: PointLike) -> Float[Array, "..."]:
        """The gradient of u times sigma, with the shape of y followed by that of B."""
        return _slope(*self._limited(t, x, taken=1))

    @own_settings()
    def error(self, t: ScalarLike, x: PointLike) -> Float[Array, "*y"] | None:
        """An estimate of the whole error of u, as the half-width of about a 95% interval.

        It is None with `check=False`, and has no derivative.
        """
        point = self._checked(t, x)
        return None if self._check is None else _error(*stop_gradient((self, *point)))

    @own_settings()
    def exercise(self, t: ScalarLike, x: PointLike) -> Bool[Array, ""]:
        """Whether to stop here at once: the obstacle holds at this time, and going on is worth no more.

        On a mesh without noise, a gain that is within `error` does not count.
        Where the obstacle is zero, so that stopping gains nothing, it is False.
        """
        if "obstacle" not in self._task.equation.functions:
            raise ValueError("`Field.exercise` needs a problem with an `obstacle`")
        return _exercise(*stop_gradient((self, *self._checked(t, x))))

    @own_settings()
    def stderr(self, t: ScalarLike, x: PointLike) -> Float[Array, "*y"]:
        """The standard error of u. It covers sampling alone, so on a mesh it is zero."""
        return _values(*self._limited(t, x))[1]

    @own_settings()
    def paths(self, x0: PointLike, *, key: PRNGKeyArray, count: int) -> SamplePaths:
        """So many paths of X from x0, with Y and Z along them, and their exit times.

        The first paths of a key are the same for any `count`. They have no derivative.
        """
        start = self._task.equation.clock(np.zeros((), self._task.dw.dtype))  # type: ignore[arg-type]
        field, x = refuse_derivative(_PATHS_DERIVATIVE, (self, self._checked(start, x0)[1]))
        return sample_paths(field, field._task, x, checks.random_key(key), checks.count("count", count))

    @own_settings()
    def plot(self, t: float | None = None, *, ax: "Axes | None" = None, component: int = 0) -> "Axes":
        """Draw u with Matplotlib, which only this imports, and return the axes.

        On a line it is a map over t and x, or with `t` a curve with its `error`. Above that it is a map over
        the first two coordinates, through the centre of the region, by default at the time of y0.

        Args:
            t: The time to show.
            ax: Where to draw. By default, in a new figure of `pyplot`'s.
            component: Which one of a system's to show.
        """
        from jaxbdsde.api.field_plot import draw

        return draw(self, self._task, t, ax, component)

    def __repr__(self) -> str:
        s = self.settings
        return f"Field({s.basis}, {s.steps} steps, {s.runs} x {s.paths} paths; {self.status})"

    def _limited(self, t: Any, x: Any, taken: int = 0) -> tuple["Field", Array, Point]:
        """The arguments of an evaluation that has `taken` so many derivatives in x itself."""
        t, x = self._checked(t, x)
        if self._fits.sampled:
            return differentiable_up_to(1 - taken, _TOO_OFTEN, (self, t, x))  # type: ignore[no-any-return]
        return self, differentiable_up_to(1, _TOO_OFTEN, t), differentiable_up_to(2 - taken, _TOO_OFTEN, x)

    def _checked(self, t: Any, x: Any) -> tuple[Array, Point]:
        equation, region = self._task.equation, self._task.region
        t, x = (as_array(checks.real(name, a), region.center.dtype) for name, a in (("t", t), ("x", x)))
        if t.shape != () or x.shape != equation.shapes.x:
            raise ValueError(
                f"a field takes one time and one point of shape {equation.shapes.x}, got shapes {t.shape} "
                f"and {x.shape}: use `jax.vmap` for many"
            )
        x = x.reshape(-1)
        if checks.concrete(covered := _covers(self._task, t, x)) is not None and not covered:
            raise ValueError(
                f"(t, x) = ({t}, {x.reshape(equation.shapes.x)}) is outside the fitted region or the "
                "interval from 0 to the horizon, and a field does not extrapolate: solve on a larger `region`"
            )
        return t, x


@own_settings()
def solve_field(
    problem: Problem,
    *,
    key: PRNGKeyArray,
    region: Box | Ball | None = None,
    dw: IncrementsLike | None = None,
    steps: int | None = None,
    paths: int | None = None,
    runs: int | None = None,
    method: Method | None = None,
    devices: Sequence[jax.Device] | None = None,
    throw: bool = True,
    batch: int | None = None,
    memory: int | None = None,
    progress: ProgressCallback | None = None,
) -> Field:
    """The solution u(t, x) all over a region, on one path of the noise.

    `region` is a finite `Box` or a `Ball`, whose bounds or centre give x its shape; by default it is the
    domain. The other arguments are those of `solve`, but the method cannot be `MatoussiSabbagh`.
    """
    if not isinstance(method, BridgeMilstein | GalerkinMilstein | None):
        raise TypeError("`solve_field` needs the method `BridgeMilstein` or `GalerkinMilstein`")
    job = prepare(
        problem,
        _region(problem, region),
        key=key,
        dw=dw,
        steps=steps,
        paths=paths,
        runs=runs,
        method=method,
        devices=devices,
        batch=batch,
        memory=memory,
    )
    field = field_of(*adapted(job, progress))
    raise_or_warn(field.status, throw)
    return field


@own_settings()
def field_of(job: Job, outcome: Outcome) -> Field:
    levels, fits = jnp.cumsum(jnp.pad(job.fine_dw, ((1, 0), (0, 0))), 0), outcome.result
    check = (
        None
        if outcome.estimate is None
        else (fits.second, outcome.estimate.rest + jnp.asarray(outcome.sampling))
    )
    return Field(outcome.status, job.task, fits.first, levels, job.key, job.settings, check)


def _region(problem: Problem, region: Any) -> Box | Ball:
    if region is None and isinstance(problem, Problem):
        region = region_around(problem.domain, problem.horizon, problem.params)
    if not isinstance(region, Box | Ball):
        raise TypeError(
            "`solve_field` needs a `region`, a Box or a Ball, unless the domain is a bounded one of those"
        )
    known = [checks.concrete(leaf) for leaf in fixed(region)]
    if not all(leaf is None or np.isfinite(leaf).all() for leaf in known):
        raise ValueError("the `region` of a field must be bounded; by default it is the domain")
    return region


@with_plain_types
@jax.jit
def _covers(task: Task, t: Array, x: Point) -> Array:
    slack = 4 * jnp.finfo(t.dtype).eps
    return (
        task.region.contains(x)
        & (t >= 0)
        & (task.equation.endless | (t <= task.equation.horizon * (1 + slack)))
    )


@with_plain_types
@jax.jit
@with_isolated_products
def _values(field: Field, t: Array, x: Point) -> tuple[Array, Array]:
    runs = _by_run(field, t, x).reshape(-1, *field._task.equation.shapes.y)
    return runs.mean(0), standard_deviation(runs) / len(runs) ** 0.5 if field._fits.sampled else 0 * abs(
        runs[0]
    )


@with_plain_types
@jax.jit
@with_isolated_products
def _slope(field: Field, t: Array, x: Point) -> Array:
    equation = field._task.equation
    value, z = equation.with_z(equation.clock(t), lambda x: _by_run(field, t, x[0]).mean(0)[None], x[None])
    z = jnp.where(_is_inside(field._task, _solvers_time(field._task, t), x), z[0], 0) + 0 * value[0, :, None]
    return z.reshape(equation.shapes.y + equation.shapes.b)


@with_plain_types
@jax.jit
@with_isolated_products
def _error(field: Field, t: Array, x: Point) -> Array:
    assert field._check is not None
    task, (second, shared), runs = field._task, field._check, _by_run(field, t, x)
    t = _solvers_time(task, t)
    equation, inside = task.equation, _is_inside(task, t, x)
    x = jnp.where(inside, x, task.region.interior_point(equation.at(t).geometry))
    error = field_error(task, field._fits, second, field._key, len(field._levels) - 1, t, x)
    if field._fits.sampled and len(runs) > 1:
        error = jnp.hypot(error, student(len(runs)) * standard_deviation(runs) / len(runs) ** 0.5)
    error = jnp.nan_to_num(error + shared, nan=jnp.inf, posinf=jnp.inf)
    return (jnp.where(inside & (equation.horizon > 0), error, 0) + 0 * runs[0]).reshape(equation.shapes.y)


@with_plain_types
@jax.jit
@with_isolated_products
def _exercise(field: Field, user_time: Array, x: Point) -> Array:
    equation, t = field._task.equation, _solvers_time(field._task, user_time)
    runs, paid, due = (
        _by_run(field, user_time, x)[:, 0],
        equation.obstacle(t, x)[0],
        due_at(equation, t).exercise,
    )
    slack = 4 * jnp.finfo(x.dtype).eps * jnp.abs(paid)
    if equation.is_american and field._check is not None and not (field._fits.sampled or equation.shapes.l):
        slack += _error(field, user_time, x).sum()  # Next to the edge of the contact, a spline ripples.
    stops = jnp.mean(runs <= paid + slack) >= 0.5
    return stops & (paid != 0) & _is_inside(field._task, t, x) & (True if due is None else due)


def _by_run(field: Field, user_time: Array, point: Point) -> Float[Array, "runs k"]:
    """u in each run, or NaN where the field has none."""
    task, equation = field._task, field._task.equation
    if task.may_be_over:
        is_over = (equation.horizon == 0) & equation.geometry.contains(point)
        own, x = live_if(is_over, (equation, point))
        runs = jnp.where(is_over, own.terminal(x), _fitted(*live_if(~is_over, (field, user_time, point))))
    else:
        runs = _fitted(field, user_time, point)
    return runs * jnp.where(field.status.ok & _covers(task, user_time, point), 1, jnp.nan).astype(runs.dtype)


def _fitted(field: Field, user_time: Array, point: Point) -> Float[Array, "runs k"]:
    """u along the chord of W, plus what W does off it."""
    task = field._task
    t, steps, h = _solvers_time(task, user_time), task.steps, task.h
    equation = task.equation.at(t)
    geometry, inside = equation.geometry, _is_inside(task, t, point)
    x = jnp.where(inside, point, stop_gradient(task.region.interior_point(geometry)))
    n = jnp.clip(jnp.floor(stop_gradient(t / h)), 0, steps - 1).astype(jnp.int32)
    part = t / h - n.astype(h.dtype)
    w, w_before = (_level(field._levels, a) for a in (t / equation.horizon, n.astype(h.dtype) / steps))
    above_chord = w - w_before - part * task.dw[n]

    def one_run(fits: FittedField, number: Array) -> Value:
        u = fits.between(task, t, x, draws.run_key(field._key, number))
        if len(field._levels) == steps + 1 or not equation.shapes.l:
            return exercised(equation, t, x, u)
        z = equation.with_z(t, fits.within(task, n), x[None])[1][0]
        # On the boundary u is given, so the effect of W fades out over the spread of half a step.
        fade = jnp.tanh(geometry.exits.depth(x, equation.sigma(t, x) * jnp.sqrt(h / 2)))
        return exercised(equation, t, x, u - fade * (equation.g(t, x, u, z) @ above_chord))

    runs = jax.vmap(one_run)(field._fits, jnp.arange(len(jax.tree.leaves(field._fits)[0])))
    if geometry.parts or equation.watched is not None:
        paid = equation.paid_outside(t, jnp.where(inside, stop_gradient(point), point))
        runs = jnp.where(inside, runs, jnp.where(geometry.reflecting.contains(point), paid, jnp.nan))
    return runs  # type: ignore[no-any-return]


def _solvers_time(task: Task, user_time: Array) -> Array:
    """A steady state is the same at all times."""
    return (
        jnp.zeros_like(user_time)
        if task.equation.endless
        else jnp.clip(task.equation.clock(user_time), 0, None)
    )


def _is_inside(task: Task, t: Array, x: Point) -> Array:
    equation = task.equation
    return equation.at(t).geometry.reflecting.contains(x) & ~is_knocked_out(equation, t, x)


def _level(levels: Float[Array, "fine+1 l"], fraction: Array) -> Array:
    """W at a fraction of the horizon, by linear interpolation."""
    position = fraction * (len(levels) - 1)
    i = jnp.clip(jnp.floor(stop_gradient(position)), 0, len(levels) - 2).astype(jnp.int32)
    return levels[i] + (position - i.astype(levels.dtype)) * (levels[i + 1] - levels[i])
