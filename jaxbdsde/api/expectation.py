"""The mean over the noise of a function of y0."""

import math
import time
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxbdsde.jax_tools.settings import own_settings
from jaxbdsde.jax_tools.tracing import Traced, trace
from jaxbdsde.methods.multilevel.noise import steps_of
from jaxbdsde.model import checks
from jaxbdsde.model.domains import Domain
from jaxbdsde.model.estimate import Estimate, EstimateStatus
from jaxbdsde.model.problem import Problem
from jaxbdsde.model.solution import Settings
from jaxbdsde.model.status import Failure, raise_or_warn
from jaxbdsde.runtime.campaign import Campaign, NotFinite
from jaxbdsde.runtime.job import shapes_of
from jaxbdsde.runtime.levels import Levels
from jaxbdsde.typing import PointLike, ProgressCallback, Statistic

MAX_SECONDS = 300.0
_PARTS = 1000  # In which progress is told.
_ROWS = 2**14  # The most values of y0 that `of` is compiled for.


@own_settings()
def expectation(
    problem: Problem,
    x0: PointLike,
    *,
    key: PRNGKeyArray,
    of: Statistic | None = None,
    rtol: float = 0.0,
    atol: float = 0.0,
    max_seconds: float = MAX_SECONDS,
    devices: Sequence[jax.Device] | None = None,
    throw: bool = True,
    progress: ProgressCallback | None = None,
) -> Estimate:
    """The mean of `of(y0)` over the paths of W, by multilevel sampling, to `error <= atol + rtol * |value|`.

    It chooses the steps, the meshes and the samples. It makes those decisions on the host, so it cannot be
    used under `jit`, `vmap` or `grad`.

    Args:
        problem: An equation with `noise`.
        x0: The start, of shape `()` or `(d,)`.
        key: A JAX random key. It gives the same answer on any devices, to rounding, if the time suffices.
        of: From y0 to an array, written with `jax.numpy`. By default y0 itself. A condition, as in
            `lambda y: y > 1`, gives a probability.
        rtol: The relative tolerance of each component. One below a tenth of the largest counts as that large.
        atol: The absolute tolerance. One of the two must be positive.
        max_seconds: Then it stops, with the `error` that it has and a warning. The first samples of three
            levels are always taken.
        devices: JAX devices, of one host or several, to spread the samples over.
        throw: Whether a failure raises `SolveError`. If not, it gives NaN.
        progress: Called as `progress(done, total)` between batches, with its latest guess of the work.
    """
    options = {"of": of, "rtol": rtol, "atol": atol, "max_seconds": max_seconds, "devices": devices}
    found = estimated(problem, x0, key=key, progress=progress, **options)[0]  # type: ignore[arg-type]
    raise_or_warn(found.status, throw)
    return found


@own_settings()
def estimated(
    problem: Problem,
    x0: PointLike,
    *,
    key: Any,
    of: Statistic | None = None,
    rtol: float = 0.0,
    atol: float = 0.0,
    max_seconds: float = MAX_SECONDS,
    devices: Sequence[jax.Device] | None = None,
    progress: ProgressCallback | None = None,
    saved: Any = None,
    save: Callable[[Callable[[], Any]], None] | None = None,
) -> tuple[Estimate, Settings]:
    """With the settings of the finest level.

    After each batch, `save` gets a function for the state. With that as `saved`, a later call goes on.
    """
    deadline = time.monotonic() + checks.positive("max_seconds", max_seconds)
    statistic = checked_statistic(problem, x0, key, of, rtol, atol)
    levels, shape = Levels(problem, x0, key, devices), statistic.code.shape
    code, flags, dtype = int(levels.status.code), int(levels.status.concerns), levels.equation.horizon.dtype
    campaign = Campaign(levels, _on_rows(statistic), math.prod(shape), float(rtol), float(atol))
    if saved is not None:
        campaign.resume(saved)
    try:
        for _ in () if code else campaign.batches():
            if save is not None:
                save(campaign.as_lists)
            if progress is not None:
                progress(min(int(_PARTS * campaign.share_done()), _PARTS - 1), _PARTS)
            if campaign.has_an_error and levels.agreed(time.monotonic() > deadline):
                break
    except NotFinite:
        code = Failure.BACKWARD
    if progress is not None:
        progress(_PARTS, _PARTS)
    values, used = np.full((2, *shape), np.nan), {} if code else campaign.used
    if not code:
        found, flags = campaign.assessment(), flags | campaign.flags()
        values = np.reshape([found.value, found.error], values.shape)
    status = EstimateStatus(*jax.device_put([np.int32(a) for a in (code, levels.status.step, flags)]))
    samples, steps = tuple(tally.samples for tally in used.values()), tuple(map(steps_of, used))
    value, error = jax.device_put([*values.astype(dtype)])
    return Estimate(value, error, status, samples, steps), levels.known(
        max(used, default=levels.trial)
    ).settings


@own_settings()
def checked_statistic(problem: Any, x0: Any, key: Any, of: Any, rtol: Any, atol: Any) -> Traced:
    """`of`, traced, once all the arguments have passed the checks that need no compilation."""
    if not isinstance(problem, Problem):
        raise TypeError(f"`problem` must be a Problem, got {problem!r}")
    if problem.noise is None:
        raise ValueError("`expectation` is a mean over W, but the problem has no `noise`: use `solve`")
    if isinstance(x0, Domain):
        raise TypeError("`x0` must be a point")
    if any(isinstance(a, jax.core.Tracer) for a in jax.tree.leaves((problem, x0, key, jnp.zeros(())))):
        raise TypeError(
            "`expectation` cannot run under jit, vmap or grad. For a derivative, take the mean of `solve` "
            "under `jax.vmap` over `dw`"
        )
    checks.tolerances(rtol, atol)
    given = (lambda y: y) if of is None else checks.function("of", of, "y")
    shapes, dtype = shapes_of(problem, x0)
    statistic = trace("of", lambda y, _: given(y), {"y": shapes.y}, None, dtype)
    if 0 in statistic.code.shape:
        raise ValueError(f"`of` must not return an empty array, got shape {statistic.code.shape}")
    return statistic


def _on_rows(statistic: Traced) -> Callable[[np.ndarray], np.ndarray]:
    """In blocks of one size, so that it is compiled once."""
    rows = max(_ROWS // math.prod(statistic.code.shape), 16)

    def apply(y0: np.ndarray) -> np.ndarray:
        blocks = np.pad(y0, ((0, -len(y0) % rows), (0, 0))).reshape(-1, rows, y0.shape[1])
        found = jax.device_get([_mapped(statistic, block) for block in blocks])
        return np.concatenate(found, 1, dtype=float)[:, : len(y0)]

    return apply


@jax.jit
def _mapped(statistic: Traced, y0: Array) -> Array:
    return jax.vmap(lambda y: statistic(y).ravel(), 0, 1)(y0)
