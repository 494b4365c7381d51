"""Sample paths of the solution: X, and the field's values along it."""

import dataclasses
import functools
import warnings
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxbdsde.errors import SolveWarning
from jaxbdsde.jax_tools import draws
from jaxbdsde.jax_tools.module import register_for_export
from jaxbdsde.jax_tools.sharding import with_plain_types
from jaxbdsde.methods.base import Task
from jaxbdsde.methods.paths.endless import horizon_of, with_horizon
from jaxbdsde.model import checks
from jaxbdsde.model.dates import date_shares
from jaxbdsde.model.equation import Equation
from jaxbdsde.model.geometry import Point
from jaxbdsde.model.region import Region
from jaxbdsde.scheme.stopped_paths import stopped_path
from jaxbdsde.scheme.time_grid import Marks, TimeGrid, first_grid

_ENDLESS_STEPS = 1000


class SamplePaths(eqx.Module):
    """Paths of the process, on one path of W. After `tau` X and Y stand still, and Z is zero.

    Attributes:
        ts: The times of the field's grid, in the order in which X meets them. For `Problem.forward` that is
            from the horizon down to 0. With an infinite horizon the steps grow, and end when nearly all
            paths have left.
        x: X, of shape `(count, len(ts))` followed by that of x.
        y: Y, which is u(t, X) until `tau`. Where X is outside the field's region it is NaN, and so is Z.
        z: Z, with the shape of y followed by that of B.
        tau: The time of each path's exit, which may lie between two of `ts`. Without an exit it is the last
            of them, or `inf` if there is no horizon.
    """

    ts: Float[Array, " times"]
    x: Float[Array, "count times ..."]
    y: Float[Array, "count times ..."]
    z: Float[Array, "count times ..."]
    tau: Float[Array, " count"]

    def __repr__(self) -> str:
        return f"SamplePaths(x of shape {self.x.shape}, y of shape {self.y.shape}, z of shape {self.z.shape})"


register_for_export(SamplePaths)


def sample_paths(field: Any, task: Task, x0: Point, key: Array, count: int) -> SamplePaths:
    """`field` is the `Field` of this task."""
    found, strays = with_plain_types(_sampled)(field, task, x0, key, count)
    if lost := checks.concrete(strays):
        warnings.warn(
            f"{lost} of {count} paths leave the field's region, where their y and z are NaN: solve on a "
            "larger `region`",
            SolveWarning,
            stacklevel=4,
        )
    return found  # type: ignore[no-any-return]


@functools.partial(jax.jit, static_argnums=4)
def _sampled(field: Any, task: Task, x0: Point, key: Array, count: int) -> tuple[SamplePaths, Array]:
    endless, s = task.equation.endless, task.equation.shapes
    equation, ts, grid, marks = _times(task, x0, field.settings.steps)
    words = draws.path_words(
        draws.key_for(draws.root_key(key), draws.Use.PROCESS), jnp.arange(count, dtype=np.uint32)
    )
    x, stopped, tau = jax.vmap(functools.partial(stopped_path, equation, x0, grid, marks))(words)
    at_once, later = (jax.vmap(fn)(tau, x[:, -1]) for fn in (equation.paid_outside, equation.boundary))
    paid = jnp.where(stopped[:, :1], at_once, later).reshape(-1, *s.y)

    def at(t: Array, x: Point, stopped: Array, paid: Array) -> tuple[Array, Array]:
        y, z = field.u(t, x.reshape(s.x)), field.z(t, x.reshape(s.x))
        return jnp.where(stopped & field.status.ok, paid, y), jnp.where(stopped & field.status.ok, 0, z)

    rows = ts, x.swapaxes(0, 1), stopped.T
    y, z = (
        a.swapaxes(0, 1)
        for a in jax.lax.map(lambda row: jax.vmap(at, (None, 0, 0, 0))(row[0], row[1], row[2], paid), rows)
    )
    strays = jnp.any(~jax.vmap(jax.vmap(task.region.contains))(x) & ~stopped, 1).sum()
    tau = jnp.where(endless & ~stopped[:, -1], jnp.inf, equation.clock(tau))
    return SamplePaths(ts, x.reshape(count, -1, *s.x), y, z, tau), strays


def _times(task: Task, x0: Point, steps: int) -> tuple[Equation, Array, TimeGrid, Marks]:
    """With no horizon the steps grow, since some paths leave long before others."""
    equation, dtype = task.equation, x0.dtype
    if not equation.endless:
        grid, marks = first_grid(equation.horizon, jnp.zeros((steps, 0), dtype), date_shares(equation)[1])
        return (
            equation,
            equation.clock(equation.horizon * np.linspace(0, 1, steps + 1, dtype=dtype)),
            grid,
            marks,
        )
    horizon = horizon_of(dataclasses.replace(task, region=Region(x0, 0 * x0, "point")))
    shares = np.linspace(0, 1, _ENDLESS_STEPS + 1, dtype=dtype) ** 2
    ts, nothing = horizon * shares, jnp.zeros((_ENDLESS_STEPS, 0), dtype)
    grid = TimeGrid(horizon, (ts[:-1] + ts[1:]) / 2, nothing, jnp.diff(shares))
    return with_horizon(task, horizon).equation, ts, grid, np.arange(len(ts))
