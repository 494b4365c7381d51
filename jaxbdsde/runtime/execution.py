"""Running a job: its runs in batches, over its devices, in one compiled function."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array

from jaxbdsde.jax_tools.compilation import Work, are_staged, tuned_jit
from jaxbdsde.jax_tools.derivatives import stop_gradient
from jaxbdsde.jax_tools.draws import root_key, run_key
from jaxbdsde.jax_tools.pipeline import can_pipeline, compiled_stages, pipelined
from jaxbdsde.jax_tools.placement import gathered, placed
from jaxbdsde.jax_tools.sample import PATH_AXIS
from jaxbdsde.jax_tools.sharding import with_plain_types
from jaxbdsde.methods.base import Method, Run, Task
from jaxbdsde.runtime.differentiation import Inputs, differentiable
from jaxbdsde.runtime.guard import guarded
from jaxbdsde.runtime.job import Job
from jaxbdsde.runtime.planning import Plan
from jaxbdsde.typing import ProgressCallback

Finish = Callable[[Run, Array], Any]  # Of the stacked runs and the horizon.

_RUN_AXIS = "runs"
_WHOLE = PartitionSpec()
_PROGRESS_REPORTS = 20
# Of paths on one device, by whether that is a CPU. A tenth of a second or so, far more than a call costs.
_STEPS_OF_A_BATCH = {True: 2**21, False: 2**28}
_NO_KEY: Any = np.zeros(2, np.uint32)


def execute(job: Job, progress: ProgressCallback | None = None, finish: Finish | None = None) -> Any:
    """The results of all the runs, stacked, or what `finish` makes of them. A method that samples nothing
    makes one run.

    `finish` is compiled, so it must be hashable. `progress` hears only of a method that samples.
    """
    plan, runs = job.plan, job.settings.runs if job.method.samples else 1
    inputs = (job.method, job.task, job.key if job.method.samples else _NO_KEY)
    if are_staged(inputs):
        inputs = (job.method, dataclasses.replace(job.task, staged=True), inputs[2])
    traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(inputs))
    if plan.devices is not None:  # Arrays that are committed to other devices could not join in.
        inputs = jax.tree.map(lambda a: a if isinstance(a, jax.core.Tracer) else np.asarray(a), inputs)
    if traced:
        solve = functools.partial(differentiable, functools.partial(_compiled, plan, runs, finish))
        return with_plain_types(solve)((*inputs, np.int32(0)))
    if job.method.samples:
        return _sampled(plan, runs, finish, (*inputs, np.int32(0)), progress)
    works = tuple(work for work, _ in job.method.stages(inputs[1]))
    if works and can_pipeline(plan.devices and plan.devices[:1], inputs[:2]):
        return pipelined(_stage, works, (finish,), inputs[:2])
    return _compiled(plan, runs, finish, *inputs, np.int32(0))


def _sampled(plan: Plan, runs: int, finish: Finish | None, inputs: Inputs, progress: Any) -> Any:
    """The host gathers the runs, so that no device waits for another; and it tells the progress."""
    method, task, key, _ = inputs
    on_host, most = can_pipeline(plan.devices, inputs), method.most_rounds(task)
    if progress is None and not (on_host and (method.shares_a_fit or plan.run_shards > 1)):
        return _compiled(plan, runs, finish, *inputs)
    plan = dataclasses.replace(plan, devices=None) if on_host and len(plan.devices or ()) == 1 else plan
    chunk = runs
    if progress is not None and most == 1:
        plan = _in_several_batches(plan, runs, task)
        at_once = plan.run_shards * plan.batch
        chunk = min(runs, at_once * -(-runs // (at_once * _PROGRESS_REPORTS)))
    stage: Callable[..., Any] = functools.partial(_part, plan, chunk, runs, finish)
    if on_host and chunk == runs:
        works = method.work if method.shares_a_fit else Work.NOTHING, method.work, Work.NOTHING
        stage = compiled_stages(_sampled_stage, works, (plan, chunk, runs, finish), inputs)
    report = progress or (lambda done, total: None)
    report(0, runs)
    shared, sums = jax.device_get(stage(0, inputs)) if method.shares_a_fit else None, None
    for done in range(most):
        parts = []
        for first in range(0, runs, chunk):
            parts.append(jax.device_get(stage(1, (method, task, key, np.int32(done * runs + first)), shared)))
            if first + chunk < runs:
                report(first + chunk, runs)
        found = parts[0] if len(parts) == 1 else jax.tree.map(lambda *a: np.concatenate(a), *parts)
        sums = found if sums is None else jax.tree.map(np.add, sums, found)
        result, is_enough = stage(2, inputs, shared, sums)
        if done + 1 == most or is_enough:
            break
        report((done + 1) * runs // most, runs)
    report(runs, runs)
    return result


def _in_several_batches(plan: Plan, runs: int, task: Task) -> Plan:
    """As many as leave each one so large that it loses no speed."""
    mine, each = -(-runs // plan.run_shards), task.steps * plan.sample.rows
    least = -(-_STEPS_OF_A_BATCH[plan.on_cpu] // each)
    return dataclasses.replace(plan, batch=min(plan.batch, max(least, mine // _PROGRESS_REPORTS)))


def _sampled_stage(plan: Plan, count: int, runs: int, finish: Finish | None, number: int, *given: Any) -> Any:
    """From the inputs and all earlier results: what the runs share; one round of `count` runs; or, from the
    sums of all `runs`, the result and whether it needs no further round."""
    method, task, key, _ = given[0]
    is_local = all(device.process_index == jax.process_index() for device in plan.devices or ())

    def one_round(inputs: Inputs, shared: Any) -> Any:
        method, task, key, first = inputs
        shared = shared if method.shares_a_fit else method.share(task, root_key(key))
        return (_own_runs if is_local else _one_round)(plan, count, method, task, key, first, shared)

    if number == 0:
        return method.share(task, root_key(key)) if method.shares_a_fit else None
    if number == 1:
        return _on_devices(plan, one_round, PartitionSpec(_RUN_AXIS if is_local else None))(*given)
    shared, sums = given[1], jax.tree.map(lambda a: a[:runs], given[2])
    result = _finished(finish, task, guarded(task, lambda _: method.pool(task, shared, sums)))
    return result, method.is_enough(task, shared, sums) if method.most_rounds(task) > 1 else None


_part = tuned_jit(
    lambda plan, count, runs, finish, number, inputs, *_: inputs[0].work if number < 2 else Work.NOTHING,
    static_argnums=(0, 1, 2, 3, 4),
)(_sampled_stage)


def _stage(finish: Finish | None, number: int, inputs: tuple[Method, Task], *earlier: Any) -> Any:
    task, stages = inputs[1], inputs[0].stages(inputs[1])
    found = stages[number][1](task, *earlier)
    if number + 1 < len(stages):
        return found
    return _finished(finish, task, guarded(task, lambda _: jax.tree.map(lambda a: a[None], found)))


def _finished(finish: Finish | None, task: Task, runs: Run) -> Any:
    return runs if finish is None else finish(runs, task.equation.horizon)


def _work(plan: Plan, count: int, finish: Finish | None, method: Method, task: Task, *_: Any) -> Work:
    """A `vmap` over noise paths makes small arrays large."""
    batched = method.work is Work.SMALL_ARRAYS and isinstance(task.dw, jax.core.Tracer)
    return Work.SHORT_LOOPS if batched else method.work


@tuned_jit(_work, static_argnums=(0, 1, 2))
def _compiled(
    plan: Plan, count: int, finish: Finish | None, method: Method, task: Task, key: Array, first: Array
) -> Any:
    def sampled(method: Method, task: Task, key: Array, first: Array) -> Run:
        def solve(inner: Task) -> Run:
            shared = method.share(inner, root_key(key))
            return method.pool(inner, shared, _runs(plan, count, method, inner, key, first, shared))

        return guarded(task, solve)

    if method.samples:
        return _finished(finish, task, _on_devices(plan, sampled)(method, task, key, first))
    return _finished(finish, task, _single_run(plan, method, task, key))


def _on_devices(plan: Plan, fn: Callable[..., Any], results: PartitionSpec = _WHOLE) -> Callable[..., Any]:
    """Each device gets all the arguments, and by default gives the whole result."""
    if plan.devices is None:
        return fn
    mesh = Mesh(np.array(plan.devices).reshape(plan.run_shards, -1), (_RUN_AXIS, PATH_AXIS))
    return jax.shard_map(fn, mesh=mesh, in_specs=_WHOLE, out_specs=results, check_vma=False)


def _single_run(plan: Plan, method: Method, task: Task, key: Array) -> Run:
    """Only a `vmap` over noise paths has work to share out between devices."""
    if plan.devices is not None:
        dw, horizon = placed(plan.devices, task.dw, task.equation.horizon)
        task = dataclasses.replace(task, dw=dw, equation=dataclasses.replace(task.equation, horizon=horizon))
    run = guarded(task, lambda inner: jax.tree.map(lambda a: a[None], method.run(inner, None, key)))
    return run if plan.devices is None else gathered(plan.devices, task.dw, run)


def _runs(plan: Plan, count: int, method: Method, task: Task, key: Array, first: Any, shared: Any) -> Any:
    """So many runs from number `first` on, each summed over its rounds."""
    most, one_round = method.most_rounds(task), functools.partial(_one_round, plan, count, method, task, key)
    if most == 1:
        return one_round(first, shared)
    one_round = jax.jit(one_round)  # type: ignore[assignment]  # Traced once, for its shapes and for its values.

    def add(state: Any) -> Any:
        runs = jax.tree.map(jnp.add, state[0], one_round(first + count * state[1], shared))
        return (
            runs,
            state[1] + 1,
            (state[1] + 1 < most) & ~method.is_enough(*stop_gradient((task, shared, runs))),
        )

    zeros = jax.tree.map(lambda s: jnp.zeros(s.shape, s.dtype), jax.eval_shape(one_round, first, shared))
    start = zeros, np.int32(0), np.True_
    if not task.differentiating:
        return jax.lax.while_loop(lambda state: state[2], add, start)[0]
    # Reverse mode cannot go through an open-ended loop.
    step = jax.checkpoint(lambda state, _: (jax.lax.cond(state[2], add, lambda state: state, state), None))
    return jax.lax.scan(step, start, length=most)[0][0]


def _one_round(
    plan: Plan, count: int, method: Method, task: Task, key: Array, first: Array, shared: Any
) -> Any:
    """Runs `first` to `first + count - 1`, as one device sees to its part of them and gathers the rest."""
    runs = _own_runs(plan, count, method, task, key, first, shared)
    runs = jax.lax.all_gather(runs, _RUN_AXIS, tiled=True) if plan.run_shards > 1 else runs
    return jax.tree.map(lambda a: a[:count], runs)


def _own_runs(
    plan: Plan, count: int, method: Method, task: Task, key: Array, first: Array, shared: Any
) -> Any:
    """One device's part, filled up to whole batches. Each run has its own key, wherever it falls."""
    root, mine = root_key(key), plan.batch * -(-count // (plan.run_shards * plan.batch))
    first += mine * jax.lax.axis_index(_RUN_AXIS) if plan.run_shards > 1 else 0
    return jax.lax.map(
        lambda n: method.run(task, shared, run_key(root, n)),
        first + jnp.arange(mine, dtype=jnp.int32),
        batch_size=plan.batch if plan.batch > 1 else None,
    )
