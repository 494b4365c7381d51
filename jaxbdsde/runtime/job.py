"""From the arguments of a solve to a checked job, without compiling anything."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array

from jaxbdsde.jax_tools.compilation import are_batched
from jaxbdsde.jax_tools.settings import own_settings
from jaxbdsde.jax_tools.sharding import is_under_a_mesh
from jaxbdsde.jax_tools.tracing import Shape, as_array, trace, working_dtype
from jaxbdsde.methods.base import Method, Task
from jaxbdsde.methods.bridge_milstein import BridgeMilstein
from jaxbdsde.methods.mesh import transport
from jaxbdsde.model import checks
from jaxbdsde.model.dates import APART
from jaxbdsde.model.domains import Ball, Box, bounding_box
from jaxbdsde.model.equation import Shapes, equation_of, extensions
from jaxbdsde.model.problem import Problem
from jaxbdsde.model.region import Region, extent_of
from jaxbdsde.model.solution import Settings
from jaxbdsde.regression.base import BasisContext
from jaxbdsde.runtime import planning
from jaxbdsde.typing import PointLike

_DEFAULT_STEPS, _MOST_DATES = 100, 130


@dataclasses.dataclass(frozen=True)
class Job:
    """A solve that is ready to run."""

    method: Method
    task: Task
    key: Array
    fine_dw: Any  # As the user gave it, but backward in time and with one column for each noise.
    plan: planning.Plan
    settings: Settings
    with_method: Callable[[Method], "Job"]  # The same call, by another method.
    chooses: bool  # Whether the user left the basis, and so the solver, open.


@own_settings()
def prepare(
    problem: Problem,
    where: PointLike | Box | Ball,
    *,
    key: Any,
    dw: Any = None,
    steps: int | None = None,
    paths: int | None = None,
    runs: int | None = None,
    method: Method | None = None,
    devices: Sequence[jax.Device] | None = None,
    batch: int | None = None,
    memory: int | None = None,
) -> Job:
    """Check every argument and fill in the defaults. `where` is x0, or a `Box` or `Ball` for a field."""
    if not isinstance(problem, Problem):
        raise TypeError(f"`problem` must be a Problem, got {problem!r}")
    if not isinstance(method, Method | None):
        raise TypeError(
            f"`method` must be BridgeMilstein(...), GalerkinMilstein(...) or "
            f"MatoussiSabbagh(...), got {method!r}"
        )
    key = checks.random_key(key)
    paths = None if paths is None else checks.count("paths", paths)
    dw, steps = _noise(problem, dw, steps)
    center, reach, kind = _extent(where)
    dtype = working_dtype(center, 0.0 if dw is None else dw)
    x_shape, w_shape = np.shape(center), None if dw is None else dw.shape[1:]
    equation = equation_of(problem, x_shape, w_shape, dtype)
    d = equation.shapes.d

    def bind(name: str, fn: Any) -> Any:
        return trace(name, fn, {"t": (), "x": x_shape}, problem.params, dtype)

    device = planning.local_device(devices, (dw, where, key, problem))
    devices = None if is_under_a_mesh() else devices  # Under a transformation, the caller's mesh decides.
    on_cpu = device.platform == "cpu"
    batched = not on_cpu and are_batched((equation, center, dw, key))
    around = bounding_box(problem.domain if problem.monitoring_times is None else None, d)
    region = Region(as_array(center, dtype).reshape(d), as_array(reach, dtype).reshape(d), kind)
    runs = None if runs is None else checks.count("runs", runs)
    fine = np.zeros((steps, 0), dtype) if dw is None else as_array(dw, dtype).reshape(len(dw), -1)
    fine = fine[::-1] if problem.forward_time else fine
    moved = transport.strength(equation, region.center)
    far = transport.wandering(fine, equation.horizon) if moved else 1.0
    context = BasisContext(d, steps, around, dtype, bind, kind != "point", on_cpu, batched, moved, far)
    chooses = method is None or (isinstance(method, BridgeMilstein) and method.basis is None)

    def with_method(method: Method) -> Job:
        method, count, default_runs = method.resolve(equation, context, paths)
        if missing := [name for name in extensions(equation) if name not in method.implements]:
            raise ValueError(
                f"`method` {type(method).__name__} does not implement {' or '.join(missing)}: "
                "use the default, `BridgeMilstein`"
            )
        shown = 1 if equation.endless and not method.samples else steps  # A mesh needs no steps for that.
        settings = Settings(method.name, method.basis.describe(), shown, count, runs or default_runs)
        taken = shown * method.splits(len(fine) // steps, context.field)
        plan = planning.plan(
            method,
            equation,
            steps=taken,
            paths=count,
            runs=settings.runs,
            devices=devices,
            device=device,
            batch=batch,
            memory=memory,
        )
        coarse: Any = (
            fine if len(fine) == taken else fine.reshape(taken, len(fine) // taken, fine.shape[1]).sum(1)
        )
        known = {"on_cpu": plan.on_cpu, "may_be_over": not checks.concrete(problem.horizon)}
        task = Task(equation, region, coarse, plan.sample, plan.stride, paths is None, **known)
        return Job(method, task, key, fine, plan, settings, with_method, chooses)

    return with_method(method or BridgeMilstein())


def shapes_of(problem: Problem, x0: PointLike) -> tuple[Shapes, np.dtype]:
    """For a problem with noise and no `dw`, whose g then tells the shape of W; and the type to work in."""
    center = _extent(x0)[0]
    dtype, quiet = working_dtype(center), eqx.tree_at(lambda p: p.noise, problem, None)
    s = equation_of(quiet, np.shape(center), None, dtype).shapes
    assert problem.noise is not None
    g = trace("noise", problem.noise, {"t": (), "x": s.x, "y": s.y, "z": s.y + s.b}, problem.params, dtype)
    return dataclasses.replace(s, w=g.code.shape[len(s.y) :][:1]), dtype


def _noise(problem: Problem, dw: Any, steps: int | None) -> tuple[Any, int]:
    steps = None if steps is None else checks.count("steps", steps)
    if problem.noise is None:
        if dw is not None:
            raise ValueError("`dw` was given, but the problem has no `noise` function")
        return None, steps or _default_steps(problem)
    if dw is None:
        raise ValueError("the problem has `noise`, so it needs `dw`, the increments of W: see `sample_noise`")
    dw = checks.increments("dw", dw)
    if steps is not None and len(dw) % steps:
        raise ValueError(f"`steps` must divide the length of `dw`, {len(dw)}, got {steps}")
    return dw, steps or len(dw)


def _default_steps(problem: Problem) -> int:
    """If the dates lie on a uniform grid of modest size, one with an even number of steps between them."""
    lists = [checks.concrete(a) for a in (problem.exercise_times, problem.monitoring_times) if a is not None]
    horizon = checks.concrete(problem.horizon)
    if not (lists and horizon) or any(a is None for a in lists):
        return _DEFAULT_STEPS
    counts = np.arange(1, _MOST_DATES + 1)
    places = np.concatenate(lists, axis=None) / horizon * counts[:, None]  # type: ignore[arg-type]
    fits = counts[np.all(np.abs(places - np.round(places)) < APART / 2 * counts[:, None], 1)]
    return int(2 * fits[0] * -(-_DEFAULT_STEPS // (2 * fits[0]))) if len(fits) else _DEFAULT_STEPS


def _extent(where: Any) -> tuple[Any, Any, Any]:
    """The centre, the reach along each axis, and the kind of region."""
    if isinstance(where, Box | Ball):
        return extent_of(where)
    x0 = checks.real("x0", where)
    shape: Shape = np.shape(x0)
    if len(shape) > 1 or 0 in shape:
        raise ValueError(f"`x0` must be a scalar or a vector of shape (d,), got shape {shape}")
    return x0, np.zeros(shape), "point"
