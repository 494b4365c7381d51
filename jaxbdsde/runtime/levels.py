"""The solvers for the levels of a mean over W, and their y0 for batches of noise paths on the devices."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array

from jaxbdsde.jax_tools import draws
from jaxbdsde.jax_tools.compilation import Work, tuned_jit
from jaxbdsde.jax_tools.recurrence import scan_first
from jaxbdsde.methods.base import Method, Run, Task
from jaxbdsde.methods.bridge_milstein import BridgeMilstein
from jaxbdsde.methods.mesh import placement
from jaxbdsde.methods.mesh.solver import MeshSolver
from jaxbdsde.methods.multilevel import noise
from jaxbdsde.model.problem import Problem
from jaxbdsde.model.status import ANY_LARGE_STEP, Failure, Status, WarningFlag
from jaxbdsde.regression.splines import Splines
from jaxbdsde.runtime import planning
from jaxbdsde.runtime.adaptation import adapted
from jaxbdsde.runtime.guard import guarded
from jaxbdsde.runtime.job import Job, prepare, shapes_of

_AXIS = "samples"
_TRIALS = range(2, 6)  # The levels at which one path is solved in full, until its steps are short enough.
_MOST_LEVELS = 7
# From level to level. The mesh's error then falls by 2.4 or more, and so shows in the differences.
_CELLS, _REACH, _PATHS = 1.25, 1.04, 2
_MOST_CELLS = {1: 768, 2: 60, 3: 13}
_FEWEST_CELLS, _FEWEST_PATHS = 4, 128
_FOR_ALL_LEVELS = (
    WarningFlag.STRONG_NOISE
    | WarningFlag.DEGENERATE
    | WarningFlag.POOR_BASIS
    | WarningFlag.ERROR_OF_BASIS
    | WarningFlag.ERROR_OF_REGION
    | WarningFlag.ERROR_OF_ROUNDING
)
# On a CPU: the numbers in one step of a batch, which should stay in its cache; and the `cost` of one call.
_CACHED, _CALL = 2**17, 2**23
# On an accelerator, the same: in the model of `experiments.gpu`, an H100 then waits less than it moves data.
_WIDE, _WIDE_CALL, _MOST_AT_ONCE = 2**23, 2**30, 2**22


class Levels:
    """One path of W is solved in full first. That chooses the solver and its mesh, and finds faults."""

    def __init__(self, problem: Problem, x0: Any, key: Any, devices: Sequence[jax.Device] | None) -> None:
        own = planning.local_device(devices, (x0, key, problem))
        self.devices, (shapes, dtype) = tuple(devices or [own]), shapes_of(problem, x0)
        self._prepare = functools.partial(prepare, problem, x0, key=key, devices=devices and [own])
        self._zeros = lambda level: np.zeros((noise.steps_of(level), *(shapes.w or ())), dtype)
        for self.trial in _TRIALS:
            normals = np.asarray(
                np.random.default_rng(0).standard_normal(self._zeros(self.trial).shape), dtype
            )
            dw = normals * math.sqrt(float(problem.horizon) / len(normals))
            self._job, outcome = adapted(self._prepare(dw=dw))
            status, estimate = jax.device_get((outcome.status, outcome.estimate))
            if status.code != Failure.BACKWARD and not int(status.concerns) & ANY_LARGE_STEP:
                break
        flags = int(status.concerns) & _FOR_ALL_LEVELS
        flags |= WarningFlag.DRIVER_STEP if int(status.concerns) & ANY_LARGE_STEP else 0
        self.status = Status(status.code, status.step, np.int32(flags))  # type: ignore[arg-type]
        self.unseen = float(np.nan_to_num(estimate.rest.max() / (estimate.size or np.inf), posinf=1))
        self.equation, self.on_mesh = self._job.task.equation, isinstance(self._job.method, MeshSolver)
        self._key = np.asarray(self._job.key)
        self._jobs: dict[int, Job | None] = {}

    def job(self, level: int) -> Job | None:
        """None if it would be too fine to be of use, or too large."""
        if level not in self._jobs:
            try:
                self._jobs[level] = self._built(level) if level < _MOST_LEVELS else None
            except planning.TooLarge:
                self._jobs[level] = None
        return self._jobs[level]

    def _built(self, level: int) -> Job | None:
        method, above, dw = self._job.method, level - self.trial, self._zeros(level)
        if isinstance(method, MeshSolver):
            cells = max(round(method.basis.cells * _CELLS**above), _FEWEST_CELLS)
            if above > 0 and cells > _MOST_CELLS[self.equation.shapes.d]:
                return None
            tuning, usual = method.tuning, self._prepare(dw=dw).method
            assert isinstance(usual, MeshSolver)
            tuning = dataclasses.replace(
                tuning,
                places=placement.subdivided(np.asarray(tuning.places), cells),
                stretch=np.asarray(tuning.stretch * _REACH**above, dw.dtype),
                splits=usual.tuning.splits,
            )
            job = self._prepare(dw=dw, method=MeshSolver(Splines(cells + 1), tuning, False, False))
        else:
            paths = _FEWEST_PATHS * _PATHS**level
            job = self._prepare(dw=dw, method=BridgeMilstein(method.basis, check=False), paths=paths, runs=1)
        task = dataclasses.replace(job.task, breaks=self._job.task.breaks)
        return dataclasses.replace(job, task=jax.tree.map(np.asarray, task))

    def cost(self, level: int) -> float:
        """Of one sample, in steps of points. It is no measured time, so that results can be repeated."""
        job = self.known(level)
        steps, s = job.task.steps, self.equation.shapes
        if isinstance(job.method, MeshSolver):
            return float((steps * job.method.tuning.splits + 2) * (s.k * job.settings.paths + s.l))
        return float((steps + 100) * job.settings.paths * s.d)  # A fit costs about as much as 100 steps.

    def batch(self, level: int) -> int:
        """The samples of one call, over all the devices."""
        together, turns = self._layout(level)
        return together * turns * len(self.devices)

    def y0(self, level: int, stream: int, first: int, count: int, twin: bool = False) -> np.ndarray:
        """For these samples of a stream of noise paths, whichever device or batch each falls in."""
        job, numbers = self.known(level), range(first, first + count, self.batch(level))
        inputs = jax.tree.map(np.asarray, job.method), job.task, self._key, np.uint32(stream), np.bool_(twin)
        spans = (np.array([n, first + count - n], np.uint32) for n in numbers)
        found = jax.device_get([y0_of_samples(self.devices, *self._layout(level), *inputs, a) for a in spans])
        return np.concatenate(found).reshape(-1, self.equation.shapes.k)[:count]

    def agreed(self, holds: bool) -> bool:
        """Whether it holds in any process. Each has its own clock."""
        return bool(_anywhere(self.devices, np.int32(holds))) if _spans_hosts(self.devices) else holds

    def known(self, level: int) -> Job:
        job = self.job(level)
        assert job is not None
        return job

    def _layout(self, level: int) -> tuple[int, int]:
        """How many samples a device takes together, and how often in one call."""
        job, s = self.known(level), self.equation.shapes
        numbers = s.k * job.settings.paths
        if job.plan.on_cpu:
            together = min(max(_CACHED / numbers, 16), max(_CALL / 4 / self.cost(level), 64))
            together = _power_of_two(together) if self.on_mesh else 1
            turns = _power_of_two(_CALL / self.cost(level) / together)
        else:
            together, turns = wide_batch(numbers, self.cost(level)), 1
        footprint = job.method.footprint(self.equation, job.task.steps)
        own = 16 * numbers * (1 + s.d) if self.on_mesh else footprint.fixed + 4 * numbers * s.d
        room = planning.room(planning.local_device(self.devices), len(self.devices))
        each = self.equation.horizon.dtype.itemsize * (own + 4 * job.task.steps * s.l)
        return min(together, _power_of_two(room / 2 / each)), turns


def wide_batch(numbers: int, cost: float) -> int:
    """For an accelerator, from the numbers in one step of a sample, and its cost."""
    return _power_of_two(min(max(_WIDE / numbers, _WIDE_CALL / cost), _MOST_AT_ONCE))


def _power_of_two(most: float) -> int:
    return int(2 ** max(math.floor(math.log2(most)), 0))


def _spans_hosts(devices: tuple[Any, ...]) -> bool:
    return len({device.process_index for device in devices}) > 1


def _on_each(devices: tuple[Any, ...], fn: Callable[..., Array], is_whole: bool) -> Callable[..., Array]:
    mesh, result = (
        Mesh(np.array(devices), (_AXIS,)),
        PartitionSpec() if is_whole else PartitionSpec(None, _AXIS),
    )
    return jax.shard_map(fn, mesh=mesh, in_specs=PartitionSpec(), out_specs=result, check_vma=False)


@functools.partial(jax.jit, static_argnums=0)
def _anywhere(devices: tuple[Any, ...], flag: Array) -> Array:
    return _on_each(devices, lambda flag: jax.lax.pmax(flag, _AXIS), True)(flag)


@tuned_jit(lambda *a: a[3].work if a[3].samples else Work.PATHS, static_argnums=(0, 1, 2))
def y0_of_samples(devices: tuple[Any, ...], together: int, turns: int, *inputs: Any) -> Array:
    """By turn and sample. `span` holds the number of the first sample, and how many are still wanted.

    Within a host, the devices do not wait for each other.
    """

    def own_part(method: Method, task: Task, key: Array, stream: Array, twin: Array, span: Array) -> Array:
        key, width = draws.key_for(draws.root_key(key), draws.Use.NOISE, stream), together * len(devices)
        own = span[0] + (together * jax.lax.axis_index(_AXIS) + jnp.arange(together)).astype(np.uint32)
        one = functools.partial(_one_sample, method, task, twin)

        def turn(_: None, offset: Array) -> tuple[None, Array]:
            words = draws.path_words(key, own + offset)
            return None, jax.vmap(one)(words) if together > 1 else one((words[0][0], words[1][0]))[None]

        needed = None if turns == 1 else jnp.minimum((span[1] - 1) // width + 1, turns).astype(np.int32)
        found = scan_first(needed, turn, None, width * jnp.arange(turns, dtype=np.uint32))[1]
        return jax.lax.all_gather(found, _AXIS, axis=1, tiled=True) if _spans_hosts(devices) else found  # type: ignore[no-any-return]

    return _on_each(devices, own_part, _spans_hosts(devices))(*inputs)


def _one_sample(method: Method, task: Task, twin: Array, words: Any) -> Array:
    """Paths of X, if any are drawn, are this sample's own."""
    task = dataclasses.replace(task, dw=noise.increments(task.equation, task.steps, words, twin), staged=True)

    def solve(task: Task) -> Run:
        shared = method.share(task, key := jnp.stack(words))
        return method.pool(task, shared, jax.tree.map(lambda a: a[None], method.run(task, shared, key)))

    return guarded(task, solve).y0[0]
