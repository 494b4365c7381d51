"""Running a job, and running a better one where its error is large and its values are not being traced."""

import dataclasses
import itertools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxbdsde.jax_tools.compilation import are_staged
from jaxbdsde.jax_tools.settings import own_settings
from jaxbdsde.methods.bridge_milstein import BridgeMilstein
from jaxbdsde.methods.mesh.refinement import Refinement, Trial, goal_of
from jaxbdsde.methods.mesh.solver import MeshSolver
from jaxbdsde.methods.paths.solver import PathsSolver
from jaxbdsde.model import checks
from jaxbdsde.model.status import ANY_LARGE_ERROR, Failure, WarningFlag, without
from jaxbdsde.regression.adaptive import Adaptive
from jaxbdsde.runtime.execution import execute
from jaxbdsde.runtime.job import Job
from jaxbdsde.runtime.planning import TooLarge
from jaxbdsde.runtime.pooling import NEARLY_ZERO, Outcome, Summary
from jaxbdsde.scheme.events import may_have_events, timed
from jaxbdsde.typing import ProgressCallback


@own_settings()
def outcome_of(job: Job, progress: ProgressCallback | None = None) -> Outcome:
    """Of the job as it stands."""
    equation, field = job.task.equation, job.task.region.kind != "point"
    return execute(
        job,
        progress,
        Summary(
            equation.shapes, equation.forward_time, job.settings, job.method.samples, field, equation.endless
        ),
    )


@own_settings()
def adapted(job: Job, progress: ProgressCallback | None = None) -> tuple[Job, Outcome]:
    """The job that gave the best result, and that result. Under `grad` alone the values are still known."""
    job = without_needless_breaks(job)
    if job.method.samples or progress is None or _is_traced(job):
        return _improved(job, outcome_of(job, progress), lambda: None)
    # How many solves it will take is not known. Each stands for one of the runs, but for the last.
    total, solves = job.settings.runs, itertools.count()

    def before_a_solve() -> None:
        progress(min(next(solves), total - 1), total)

    before_a_solve()
    found = _improved(job, jax.block_until_ready(outcome_of(job)), before_a_solve)
    progress(total, total)
    return found


def is_final(job: Job, outcome: Outcome) -> bool:
    """Whether `adapted` would leave this outcome of a job on a mesh as it is."""
    if outcome.error is None:
        return True
    if int(outcome.status.code) or int(outcome.status.concerns) & WarningFlag.LARGE_ERROR:
        return False
    assert isinstance(job.method, MeshSolver)
    search = Refinement(job.task, lambda solver: None, _usual_goal(job))
    return not job.method.free_knots or search.is_good(_trial(job.method, outcome))


def _usual_goal(job: Job) -> Callable[[Trial], float]:
    rtol = goal_of(job.task.equation)
    return lambda trial: rtol * max(trial.answer, NEARLY_ZERO * float(trial.estimate.size))


def _improved(job: Job, outcome: Outcome, before_a_solve: Callable[[], None]) -> tuple[Job, Outcome]:
    if not isinstance(job.method, MeshSolver) or outcome.error is None:
        return job, outcome
    status = checks.values(outcome.status)
    if status is None or int(status.code) not in (Failure.NONE, Failure.BACKWARD):
        return job, outcome
    if not (job.method.free_knots or int(status.concerns) & WarningFlag.LARGE_ERROR):
        return job, outcome
    best, cause = refined(_without_tangents(job), outcome, _usual_goal(job), before_a_solve=before_a_solve)
    if best.solver is not job.method:
        job = with_solver(job, best.solver)
        outcome = outcome_of(job) if _is_traced(job) else best.outcome
        status = checks.values(outcome.status)
    if not int(status.concerns) & WarningFlag.LARGE_ERROR:
        return job, outcome
    if cause is WarningFlag.ERROR_OF_BASIS and (other := _along_paths(job, outcome)):
        return other
    return job, with_flags(outcome, cause, instead_of=WarningFlag.LARGE_ERROR)


def without_needless_breaks(job: Job) -> Job:
    """Shapes cannot depend on the search for events. Where its result can be had first, they may."""
    equation, region = job.task.equation, job.task.region
    if (
        not timed(equation)
        or equation.jump_times is not None
        or not isinstance(job.method, MeshSolver | PathsSolver)
    ):
        return job
    known = checks.values((equation, region))
    if known is None or are_staged(known) or may_have_events(*known, job.task.steps):
        return job
    return dataclasses.replace(job, task=dataclasses.replace(job.task, breaks=0))


def with_solver(job: Job, solver: MeshSolver) -> Job:
    """The same task on another mesh."""
    return dataclasses.replace(job.with_method(solver), task=job.task)


def refined(
    job: Job,
    outcome: Outcome,
    goal: Callable[[Trial], float],
    has_time: Callable[[], bool] | None = None,
    before_a_solve: Callable[[], None] = lambda: None,
) -> tuple[Trial, WarningFlag]:
    """From the outcome of a job on a mesh. With a clock, the search goes further."""

    def solve(solver: MeshSolver) -> Trial | None:
        if has_time and not has_time():
            return None
        try:
            other = with_solver(job, solver)
        except TooLarge:
            return None
        before_a_solve()
        return _trial(solver, outcome_of(other))

    return Refinement(job.task, solve, goal, has_time is not None)(_trial(job.method, outcome))


def with_flags(outcome: Outcome, flags: int, instead_of: int = 0) -> Outcome:
    concerns = without(checks.values(outcome.status), instead_of).concerns | np.int32(flags)
    status = dataclasses.replace(outcome.status, concerns=jax.device_put(concerns))
    return dataclasses.replace(outcome, result=dataclasses.replace(outcome.result, status=status))


def _trial(solver: Any, outcome: Outcome) -> Trial:
    answer, error, estimate = checks.values((outcome.answer, outcome.error, outcome.estimate))
    return Trial(solver, float(answer), float(error.max()), estimate, outcome)


def _along_paths(job: Job, on_mesh: Outcome) -> tuple[Job, Outcome] | None:
    """Paths do not need to resolve a kink. Their result counts if it is better, and the mesh's allows it."""
    task = job.task
    if not (job.chooses and task.region.kind == "point" and task.equation.shapes.d > 1):
        return None
    try:
        job = without_needless_breaks(job.with_method(BridgeMilstein(Adaptive())))
    except TooLarge:
        return None
    outcome = outcome_of(job)
    status, ours, theirs, allowed = checks.values(
        (outcome.status, outcome.result.y0, on_mesh.result.y0, on_mesh.error)
    )
    agrees = np.all(np.abs(ours - theirs).ravel() <= allowed)
    is_sound = not (status.code or int(status.concerns) & ~ANY_LARGE_ERROR)
    is_better = not status.concerns or np.max(checks.values(outcome.error)) < np.max(allowed) / 2
    return (job, outcome) if agrees and is_sound and is_better else None


def _is_traced(job: Job) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(job.task))


def _without_tangents(job: Job) -> Job:
    return dataclasses.replace(job, task=checks.values(job.task)) if _is_traced(job) else job
