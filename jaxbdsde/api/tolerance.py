"""A solve that chooses its own steps, paths and basis."""

import dataclasses
import functools
import math
import time
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxbdsde.jax_tools.settings import own_settings
from jaxbdsde.methods.base import Method
from jaxbdsde.methods.bridge_milstein import BridgeMilstein
from jaxbdsde.methods.mesh.refinement import Trial
from jaxbdsde.methods.mesh.solver import GalerkinMilstein, MeshSolver
from jaxbdsde.methods.paths.sizes import RUNS
from jaxbdsde.model import checks
from jaxbdsde.model.problem import Problem
from jaxbdsde.model.solution import Solution
from jaxbdsde.model.status import ANY_LARGE_ERROR, ANY_LARGE_STEP, Failure, WarningFlag, raise_or_warn
from jaxbdsde.runtime.adaptation import outcome_of, refined, with_flags, with_solver, without_needless_breaks
from jaxbdsde.runtime.job import Job, prepare
from jaxbdsde.runtime.planning import TooLarge
from jaxbdsde.runtime.pooling import Outcome
from jaxbdsde.typing import IncrementsLike, PointLike

_FIRST_STEPS = 64  # Fewer would cost no less, since the first round is all compilation.
_MOST_STEPS = 2**14
_REFINEMENT = 4  # Steps and paths grow by about this factor, since each change is a new compilation.
_RETRIES = 2  # With more steps, of a solve that blows up. Then the problem itself is taken to do so.
_NEEDS_STEPS = ANY_LARGE_STEP | WarningFlag.DEGENERATE


@own_settings()
def solve_to_tolerance(
    problem: Problem,
    x0: PointLike,
    *,
    key: PRNGKeyArray,
    dw: IncrementsLike | None = None,
    rtol: float,
    atol: float = 0.0,
    method: Method | None = None,
    devices: Sequence[jax.Device] | None = None,
    throw: bool = True,
    max_seconds: float = 120.0,
) -> Solution:
    """Refine until `error <= atol + rtol * max|y0|`, where `error` is that of `solve`.

    Each round improves what most of the error comes from: the steps, the mesh or basis, or the paths. A round
    that blows up is tried again with more steps. If the noise path is too coarse, or the time runs out, the
    result has its honest `error` and a warning.

    It makes decisions on the host, so it cannot be used under `jit`, `vmap` or `grad`.

    Args:
        rtol: The relative tolerance, on the largest component of y0.
        atol: The absolute tolerance.
        method: A `BridgeMilstein` or `GalerkinMilstein`, whose basis is the one to start from.
        max_seconds: No further round begins if it is expected to end later than this. The first always runs.
    """
    _, outcome = to_tolerance(
        problem,
        x0,
        key=key,
        dw=dw,
        rtol=rtol,
        atol=atol,
        method=method,
        devices=devices,
        max_seconds=max_seconds,
    )
    solution: Solution = outcome.result
    raise_or_warn(solution.status, throw)
    return solution


@own_settings()
def to_tolerance(
    problem: Problem,
    x0: PointLike,
    *,
    key: PRNGKeyArray,
    dw: IncrementsLike | None = None,
    rtol: float,
    atol: float = 0.0,
    method: Method | None = None,
    devices: Sequence[jax.Device] | None = None,
    max_seconds: float = 120.0,
) -> tuple[Job, Outcome]:
    """The last round's job, whose method holds all that was refined; and its outcome."""
    deadline = time.monotonic() + checks.positive("max_seconds", max_seconds)
    _check(problem, x0, key, dw, rtol, atol, method)
    job_with = functools.partial(prepare, problem, x0, key=key, dw=dw, devices=devices)
    job = job_with(method=BridgeMilstein(None if method is None else method.basis), runs=RUNS)
    if isinstance(job.method, MeshSolver):
        job = job.with_method(dataclasses.replace(job.method, free_knots=True))
    ladder = _ladder(None if dw is None else job.settings.steps)
    ladder = ladder[min(sum(steps < _FIRST_STEPS for steps in ladder), len(ladder) - 1) :]
    changes: dict[str, Any] = {"steps": ladder.pop(0), "method": job.method, "runs": RUNS}
    job = job_with(**changes)
    ladder = [] if job.task.equation.endless and not job.method.samples else ladder

    def mesh_goal(trial: Trial) -> float:
        """Half of the tolerance is for the mesh, and the other half for the steps."""
        return (atol + rtol * trial.answer) / 2

    def has_time(seconds: float) -> bool:
        return time.monotonic() + seconds <= deadline

    retries = _RETRIES
    while True:
        began, job = time.monotonic(), without_needless_breaks(job)
        outcome = outcome_of(job, (lambda done, runs: None) if job.method.samples else None)
        seconds, cause = time.monotonic() - began, None
        if not job.method.samples and int(outcome.status.code) in (Failure.NONE, Failure.BACKWARD):
            best, cause = refined(job, outcome, mesh_goal, functools.partial(has_time, seconds))
            job, outcome, changes["method"] = with_solver(job, best.solver), best.outcome, best.solver
        failed = not outcome.status.ok
        if failed and not (int(outcome.status.code) == Failure.BACKWARD and retries and ladder):
            break
        retries -= failed
        large_step = (failed or int(outcome.status.concerns) & _NEEDS_STEPS) and ladder
        if not large_step and np.max(np.asarray(outcome.error)) <= atol + rtol * outcome.answer:
            return job, with_flags(outcome, 0, instead_of=ANY_LARGE_ERROR)
        assert outcome.cause is not None  # Every round estimates its error.
        cause = WarningFlag.ERROR_OF_STEPS if large_step else cause or WarningFlag(int(outcome.cause))
        better = _improved(job, cause, ladder)
        if not better or not has_time(_REFINEMENT * seconds):
            break
        try:
            job = job_with(**(changes := changes | better))
        except TooLarge:
            break
    if failed:
        return job, with_flags(outcome, 0, instead_of=ANY_LARGE_ERROR)
    is_noise = (
        not better and dw is not None and cause in (WarningFlag.ERROR_OF_STEPS, WarningFlag.ERROR_OF_NOISE)
    )
    flags = WarningFlag.COARSE_NOISE if is_noise else WarningFlag.BUDGET if better else WarningFlag.FINEST
    return job, with_flags(outcome, flags, instead_of=ANY_LARGE_ERROR - WarningFlag.ERROR_OF_RARITY)


def _improved(job: Job, cause: WarningFlag, ladder: list[int]) -> dict[str, Any]:
    """The arguments to change; none if nothing is left to try. A new number of steps comes off the ladder."""
    if cause in (WarningFlag.ERROR_OF_STEPS, WarningFlag.ERROR_OF_NOISE):
        return {"steps": ladder.pop(0)} if ladder else {}
    if not job.method.samples:
        return {}
    if cause is WarningFlag.ERROR_OF_BASIS and (
        basis := job.method.basis.refined(job.task.equation.shapes.d)
    ):
        return {"method": BridgeMilstein(basis), "paths": None}
    return {"paths": _REFINEMENT * job.settings.paths}


def _check(problem: Problem, x0: Any, key: Any, dw: Any, rtol: Any, atol: Any, method: Any) -> None:
    if any(
        isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves((problem, x0, key, dw, jnp.zeros(())))
    ):
        raise TypeError(
            "`solve_to_tolerance` cannot run under jit, vmap or grad: pass its `settings` to `solve`"
        )
    if not isinstance(method, BridgeMilstein | GalerkinMilstein | None):
        raise TypeError("`solve_to_tolerance` needs the method `BridgeMilstein` or `GalerkinMilstein`")
    checks.tolerances(rtol, atol)


def _ladder(length: int | None) -> list[int]:
    """Numbers of steps, rising, each at least twice the one before. With noise they divide its length."""
    if length is None:
        return [steps for j in range(-1, 8) if (steps := int(_FIRST_STEPS * _REFINEMENT**j)) <= _MOST_STEPS]
    ladder = [length]
    while ladder[0] > 1:
        divisors = [n for n in range(1, ladder[0] // 2 + 1) if length % n == 0]
        ladder.insert(0, min(divisors, key=lambda n: abs(math.log(n * _REFINEMENT / ladder[0]))))
    return ladder
