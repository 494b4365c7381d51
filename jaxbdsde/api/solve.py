"""The solution at one point."""

from collections.abc import Sequence

import jax
from jaxtyping import PRNGKeyArray

from jaxbdsde.jax_tools.settings import own_settings
from jaxbdsde.methods.base import Method
from jaxbdsde.model.domains import Domain
from jaxbdsde.model.problem import Problem
from jaxbdsde.model.solution import Solution
from jaxbdsde.model.status import raise_or_warn
from jaxbdsde.runtime.adaptation import adapted
from jaxbdsde.runtime.job import prepare
from jaxbdsde.typing import IncrementsLike, PointLike, ProgressCallback


@own_settings()
def solve(
    problem: Problem,
    x0: PointLike,
    *,
    key: PRNGKeyArray,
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
) -> Solution:
    """Y and Z at time 0 for X starting at `x0`, on one path of the noise.

    It works under `jit`, `vmap`, `grad`, `jacfwd` and `jacrev`. `None` means a default for this problem.
    Outside `jit` and `vmap`, a solve whose `error` is large refines its mesh, and may compile again.

    Args:
        problem: The equation.
        x0: The start, of shape `()` or `(d,)`.
        key: A JAX random key. With the same `paths`, it gives the same answer on any devices and batches.
        dw: The increments of W on a uniform grid, `(n,)` or `(n, l)`. Needed exactly when there is noise.
        steps: The number of time steps: the length of `dw` or a divisor of it; 100 without noise.
        paths: The paths in each run. The mesh solver, the default up to three dimensions, samples none.
            Above, the default depends on the device, and a CPU repeats it while the error is large.
        runs: The number of independent runs, whose spread gives `stderr`.
        method: `BridgeMilstein()`, the default, or `MatoussiSabbagh()`.
        devices: JAX devices to spread the runs and paths over; by default, JAX's default device. The
            mesh solver spreads the noise paths of a `vmap` over `dw`.
        throw: Whether a failed solve raises `SolveError`. Under a transformation it cannot, and gives NaN.
        batch: The runs that a device takes at once.
        memory: The bytes that the job may take on each device.
        progress: Called as `progress(done, runs)` between batches, unless the inputs are being traced.
    """
    if isinstance(x0, Domain):
        raise TypeError("`x0` must be a point; `solve_field` solves over a region")
    job = prepare(
        problem,
        x0,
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
    solution: Solution = adapted(job, progress)[1].result
    raise_or_warn(solution.status, throw)
    return solution
