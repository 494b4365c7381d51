"""The last pass: fresh paths add up what the fits miss at each step.

If e is the gap between a fit and the step that it stands for, the error of y0 is E[sum of Gamma e] to first
order, where the weight Gamma follows the linearised equation along a path. The same paths give the
statistics of Y and of the exit.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxbdsde.jax_tools import draws
from jaxbdsde.jax_tools.derivatives import stop_gradient
from jaxbdsde.jax_tools.fusion import total
from jaxbdsde.jax_tools.sample import where_rows
from jaxbdsde.methods import diagnostics
from jaxbdsde.methods.base import ResidualEstimate
from jaxbdsde.methods.paths.fits import restored
from jaxbdsde.methods.paths.linearisation import first_order, second_order
from jaxbdsde.methods.paths.reaction import react, y_and_z
from jaxbdsde.methods.paths.time_grid import StaggeredTask, diffusion_interval, midpoint, or_terminal
from jaxbdsde.model.equation import Value
from jaxbdsde.model.status import Failure, Status, failed_at, merge
from jaxbdsde.regression.base import Points, Values
from jaxbdsde.scheme.bridge import antithetic_mean

_FIELD_STARTS = 4  # Each has a correction of its own, since errors of either sign would cancel in one.
_UNCHECKED_PATHS = 64  # For the statistics alone.
# Unless the user set `paths`, the pass repeats until one run's standard error is this share of y0. On four of
# `experiments.high_dimensional_problems`, a single round left up to 2.5 times the error.
_ENOUGH, _MOST_ROUNDS = 2.5e-3, 6


class PassResult(NamedTuple):
    """What the fresh paths found."""

    residuals: ResidualEstimate
    changes: Float[Array, "steps k"]  # The mean of what the driver and the noise add to Y in each step.
    exit_probability: Array
    mean_exit_time: Array
    status: Status


class _Paths(NamedTuple):
    """No path is stopped: each carries its chance of not having left."""

    x: Points
    survival: Float[Array, " n"]
    gamma: Float[Array, "n k k"]
    fitted: Values  # v at x.
    total: Values  # The sum of Gamma e.
    squares: Values  # The sum of its squared terms but the last, where the whole misfit of the data lands.


def last_pass(task: StaggeredTask, fits: Any, key: Array, check: bool, y0: Value) -> PassResult:
    """Along the stored fits (u, v) of each step. Without `check`, it gathers the statistics alone."""
    if not check:
        sample = task.sample.resized(min(task.sample.size, _UNCHECKED_PATHS))
        task, fits = stop_gradient((dataclasses.replace(task, sample=sample, differentiating=False), fits))
    one_round = functools.partial(residual_pass, task, fits, key, check)
    if check and task.free_paths and task.region.kind == "point":
        return _while_noisy(jax.jit(one_round), y0)  # Traced once, for its shapes and for its values.
    return one_round(jnp.uint32(0))


def residual_pass(task: StaggeredTask, fits: Any, key: Array, check: bool, number: Array) -> PassResult:
    """One round. Each `number` has its own paths."""
    equation, sample, h, k = task.equation, task.sample, task.h, task.equation.shapes.k
    starts = 1 if task.region.kind == "point" else _FIELD_STARTS
    index = sample.index() + number * sample.size

    def step(paths: _Paths, n: Array) -> tuple[_Paths, Any]:
        after, (change, y, z) = sample.map(
            functools.partial(_advance, task, fits, key, check, n), paths, index
        )
        probes = tuple(sample.head(a, diagnostics.PROBES) for a in (paths.x, y, z, paths.survival > 0))
        broken = [~jnp.isfinite(sample.mean(0 * total(a))) for a in stop_gradient((after.x, after.total))]
        return after, (sample.mean(change), sample.mean(1 - after.survival), jnp.stack(broken), probes)

    def if_used(paths: _Paths, n: Array) -> tuple[_Paths, Any]:
        return task.if_used(n, functools.partial(step, n=n), paths)

    region, geometry = stop_gradient((task.region, equation.geometry))
    x = region.scatter(geometry, draws.key_for(key, draws.Use.RESIDUAL_STARTS), index % starts)
    zeros, gamma = (
        jnp.zeros((len(x), k), h.dtype),
        jnp.broadcast_to(jnp.eye(k, dtype=h.dtype), (len(x), k, k)),
    )
    paths, (changes, gone, broken, probes) = jax.lax.scan(
        jax.checkpoint(if_used, prevent_cse=False) if task.differentiating else if_used,
        _Paths(x, jnp.ones_like(x[:, 0]), gamma, zeros, zeros, zeros),
        jnp.arange(-1, task.steps, dtype=jnp.int32),
    )
    probes = tuple(a[1:] for a in probes)
    groups = [sample.real() & (index % starts == start) for start in range(starts)]
    flags = diagnostics.broken_assumptions(task, task.grid, 2, *probes)
    status = merge(
        failed_at(Failure.FORWARD, broken[:, 0]),
        failed_at(Failure.BACKWARD, jnp.diff(broken[:, 1].astype(int)) > 0, flags),
    )
    residuals = _estimate(task, paths, groups, probes if check else None)
    inside = jnp.where(jnp.arange(task.steps) <= task.last, task.grid.lengths * (1 - gone[:-1]), 0)
    return PassResult(residuals, changes[1:], gone[task.last + 1], stop_gradient(inside.sum()), status)


def _advance(
    task: StaggeredTask, fits: Any, key: Array, check: bool, n: Array, paths: _Paths, index: Array
) -> tuple[_Paths, tuple[Values, Values, Array]]:
    """From midpoint n to the next. It also gives what f and g add to Y there, and y and z."""
    equation, last, s = task.equation, task.last, task.equation.shapes
    # The first interval has no fit at its start and the last none at its end; a neighbour stands in, unused.
    here = jnp.maximum(n, 0)
    h = task.length(here)
    u, v_next = restored(fits[0], equation, here), restored(fits[1], equation, jnp.minimum(n + 1, last))
    (x, survival, gamma, fitted), t, dw = paths[:4], midpoint(task, here), task.dw[here]
    xi = draws.normals(draws.key_for(key, draws.Use.RESIDUALS, n + 1), index, s.m, h.dtype)
    y, z = y_and_z(equation, t, u, x)
    centre, span = diffusion_interval(task, n)
    v = or_terminal(equation, n == last, v_next)
    mean, end, fitted_next = antithetic_mean(equation, centre, span, v, x, xi, task.on_cpu)
    end = stop_gradient(end)
    if task.differentiating:  # The next residual is taken at a point that does not move.
        fitted_next = v_next(end.x)
    residual = jnp.zeros_like(y)
    if check:
        in_y, in_z = stop_gradient(jax.vmap(functools.partial(first_order, equation, t, h, dw))(x, y, z, xi))
        residual = react(equation, t, h, dw, u, x) - fitted + _times(in_y, mean - y)
        residual = where_rows((n >= 0) & (survival > 0), _times(gamma, residual))
        factor = jnp.where(
            n >= 0, in_y + in_z * jnp.sqrt(stop_gradient(span / h)), jnp.eye(s.k, dtype=h.dtype)
        )
        gamma = total(gamma[..., None] * factor[:, None], 2) * end.survival[:, None, None]
    squares = paths.squares + jnp.where(n < last, stop_gradient(residual) ** 2, 0)
    after = _Paths(end.x, survival * end.survival, gamma, fitted_next, paths.total + residual, squares)
    return after, stop_gradient((where_rows(survival > 0, survival[:, None] * (fitted - y)), y, z))


def _estimate(task: StaggeredTask, paths: _Paths, groups: list[Array], probes: Any) -> ResidualEstimate:
    """From the sums along the paths. Each group marks those of one start."""
    sample, sums = task.sample, stop_gradient(paths.total)
    correction = jnp.stack([sample.mean(paths.total, group) for group in groups])
    variance = [
        sample.mean((sums - c) ** 2, g) for c, g in zip(stop_gradient(correction), groups, strict=True)
    ]
    # The noise of single steps drops out of the products of different steps; the error of the fit stays.
    misfit = jnp.sqrt(jnp.maximum(sample.mean(sums**2 - paths.squares), 0))
    rest = jnp.zeros_like(misfit) if probes is None else second_order(stop_gradient(task), misfit, *probes)
    return ResidualEstimate(correction, jnp.stack(variance) * len(groups) / sample.size, rest)


def _while_noisy(one_round: Any, y0: Value) -> PassResult:
    """The mean of as many rounds as it takes."""

    def add(sums: PassResult, number: Array) -> PassResult:
        found = one_round(number)
        return jax.tree.map(jnp.add, sums, found)._replace(status=merge(sums.status, found.status))

    def step(carry: tuple[PassResult, Array], number: Array) -> Any:
        sums, count = carry
        allowed = count * _ENOUGH * jnp.max(jnp.abs(y0))
        noisy = (count == 0) | (jnp.max(sums.residuals.variance) > allowed**2)
        sums = jax.lax.cond(noisy, add, lambda sums, _: sums, sums, number)
        return (sums, count + noisy.astype(count.dtype)), None

    # A scan of conditions, since reverse mode cannot go through a while loop.
    zero = jax.tree.map(lambda s: jnp.zeros(s.shape, s.dtype), one_round.eval_shape(jnp.uint32(0)))
    numbers = jnp.arange(_MOST_ROUNDS, dtype=jnp.uint32)
    (sums, count), _ = jax.lax.scan(step, (zero, jnp.zeros((), y0.dtype)), numbers)
    mean = jax.tree.map(lambda a: a / count, sums._replace(status=None))
    residuals = dataclasses.replace(mean.residuals, variance=mean.residuals.variance / count)
    return mean._replace(status=sums.status, residuals=residuals)


def _times(matrices: Float[Array, "n k k"], vectors: Values) -> Values:
    return total(matrices * vectors[:, None])
