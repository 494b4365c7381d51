"""From the sums along the paths to the corrections of y0 and z0, and to their errors."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxbdsde.jax_tools.derivatives import stop_gradient
from jaxbdsde.jax_tools.fusion import dot
from jaxbdsde.jax_tools.paths_last import each_path
from jaxbdsde.methods.gaps import as_gap
from jaxbdsde.methods.paths.newton import Stop
from jaxbdsde.methods.paths.time_grid import Node
from jaxbdsde.model.equation import Equation, Slope, Value

# The variance that W leaves within a step, over the step times the squared change of y0's derivative in
# dW. One noise has a bridge, with 1 / 12, and the squares add up to twice as much on the second grid.
# Several have Levy areas, with 1 / 8.
_BRIDGE, _AREAS = 1 / 24, 1 / 8
_LEAST_SHARE = 0.25  # A correction that is all noise only shows that the fit errs by less than half of that.
_FEWEST_RUNS = 3  # So that two take the second grid.


class Sums(NamedTuple):
    """Over the paths of a pass. The columns are one, R + M, and controls, of which M is first."""

    moments: Float[Array, "starts k columns columns"]
    scores: Float[Array, "k columns m"]  # Of each column times the weighted sum of dB.
    slopes: Float[Array, "2 k m"]  # As in `Ends`.
    by_node: Any  # A `ByNode`, packed.
    gap: Float[Array, " k"] | None = None  # As in `Ends`.


class Mean(NamedTuple):
    """Of R at each start, less the fit's value there."""

    value: Float[Array, "runs starts k"]
    stderr: Float[Array, "starts k"]  # Of one run's, were its paths independent.
    spread: Float[Array, "starts k"]  # The variance of R itself.
    weights: Float[Array, "starts k columns-1"]  # Those of R + M and of the controls, in `value`.


class Correction(NamedTuple):
    """Of the fit's z0."""

    value: Slope
    variance: Float[Array, " k"]  # What sampling leaves unknown of each component.


def mean_of(moments: Float[Array, "runs starts k columns columns"], known: Any = 0) -> Mean:
    """Each control counts by its coefficient of regression over all the runs. `known` are their means."""
    moments = moments / (count := jnp.maximum(moments[0, ..., :1, :1], 1))
    pooled, means = stop_gradient(moments).mean(0), moments[..., 1:, 0] - known
    cov = pooled[..., 1:, 1:] - pooled[..., 1:, :1] * pooled[..., :1, 1:]
    spread = cov[..., 0, 0] - 2 * cov[..., 0, 1] + cov[..., 1, 1]
    weights = np.eye(cov.shape[-1], dtype=cov.dtype) + 0 * cov
    for j in range(1, cov.shape[-1]):
        rounding = 100 * np.finfo(cov.dtype).eps * pooled[..., j + 1, j + 1] + 1e-30
        slope = cov[..., j] / (jnp.abs(cov[..., j, j]) + rounding)[..., None]
        weights, cov = (a - slope[..., None] * a[..., None, j, :] for a in (weights, cov))
    stderr = jnp.sqrt(jnp.maximum(cov[..., 0, 0], 0) / stop_gradient(count[..., 0, 0]))
    return Mean(dot(weights[..., 0, :], means), stderr, jnp.maximum(spread, 0), weights[..., 0, :])


def variance_of_gap(
    first: Mean, second: Mean, moments: Float[Array, "runs starts k columns columns"], known: Any
) -> Value:
    """What sampling adds to the square of the gap between two grids. The `moments` are the second's, by run.

    Sobol points may leave far less than independent paths would, which only the spread of the runs shows.
    """
    runs, counts = len(moments), moments[..., 0, 0]
    independent = first.stderr**2 / runs + second.stderr**2
    if runs < _FEWEST_RUNS:
        return independent[0]
    totals = dot(second.weights, moments[..., 1:, 0] - counts[..., None] * known)
    shares, taken = counts / counts.sum(0), jnp.sum(counts > 0, 0)
    misses = (totals - shares * totals.sum(0)) / counts.sum(0)
    seen = first.value.var(0, ddof=1) / runs + jnp.sum(misses**2, 0) * taken / (taken - 1)
    return jnp.minimum(seen, independent)[0]


def slope_correction(sums: Sums, stops: Stop, mean: Mean, sketches: Array | None) -> Correction:
    """The covariance of R with dB is the error of the fit's z. It is for the stacked sums of all the runs.

    It counts by the share of it that is neither noise nor lag, as James and Stein would have it. `sketches`
    are each run's covariance of its many sketches with dB.
    """
    count, scores, (runs, *_, m) = sums.moments[0, 0, 0, 0, 0], sums.scores, sums.scores.shape
    covariances = (scores[:, :, 1:] - sums.moments[:, 0, :, 0, 1:, None] / count * scores[:, :, :1]) / count
    later, hedged = jnp.unstack(sums.slopes / count, axis=1)
    if covariances.shape[2] == 2:
        each, variance = covariances[:, :, 0] - covariances[:, :, 1], mean.spread[0]
    else:  # The controls count as they do for y0. Those of corners are of higher order in dB.
        known = jnp.stack([hedged, hedged, *([0 * hedged] * 2 if sketches is None else [sketches])], 2)
        each = jnp.sum(mean.weights[0, :, :, None] * (covariances - known), 2)
        variance = mean.stderr[0] ** 2 * count
    lag = (later - hedged).mean(0)
    found = each.mean(0) - lag
    if runs > 1:
        noise = jnp.mean(each.var(0, ddof=1), 1) / runs
    else:
        noise = variance * jnp.mean(stops.node.span @ stops.window**2) / count
    # Chance alone gives a squared length of m + sqrt(2 m) or less, in units of the noise.
    doubt = noise * (m + (2 * m) ** 0.5) + jnp.sum(lag**2, 1)
    share = 1 - doubt / jnp.maximum(jnp.sum(found**2, 1), doubt + 1e-30)
    return Correction(found * stop_gradient(share)[:, None], noise * jnp.maximum(share, _LEAST_SHARE))


def saw_nothing(equation: Equation, moments: Array, y0: Value, any_exit: Array) -> Array:
    """Whether all paths were paid the same, though they need not be. `y0` is in the unit of the `moments`."""
    varies = equation.functions["terminal"].code.reads[0]
    varies |= equation.reads("driver", "x") or equation.reads("noise", "x") or equation.reads("obstacle", "x")
    if not (varies or equation.geometry.parts or equation.watched is not None):
        return jnp.array(False)
    pooled, eps = moments.sum(0)[0] / moments[:, 0, 0, 0, 0].sum(), np.finfo(y0.dtype).eps
    flat = pooled[:, 1, 1] * (1 - 100 * eps) - pooled[:, 0, 1] ** 2 <= (4 * eps * y0) ** 2
    return flat.all() & (varies | ~any_exit)


def rounding(steps: int, size: Array) -> Array:
    """A bound on that of a value of this size."""
    return np.finfo(size.dtype).eps * (8 + steps**0.5) * size


def unknown_of_w(nodes: Node, means: Any, y0: Value, unit: Array) -> Value:
    """The gap that stands for what W does within a step. It matters as far as y0's derivative in dW varies.

    That derivative is the mean of Gamma g. The `means` by node tell how far off the fit's y was that g read.
    """
    weights = jnp.maximum(means.weight, 1e-30)[:, None, None]
    response = (means.response + means.loudness / weights * (y0 - means.level)[..., None]) / unit
    lengths = jnp.where(nodes.used[1:], jnp.minimum(nodes.h[1:], nodes.h[:-1]), 0) / 2
    share = _BRIDGE if response.shape[2] == 1 else _AREAS
    return as_gap(2 * jnp.sqrt(share * lengths @ jnp.sum(jnp.diff(response, axis=0) ** 2, 2)))


def second_order(
    equation: Equation,
    nodes: Node,
    probes: Any,
    weights: Float[Array, " nodes"],
    misfit: Value,
    offset: Value,
) -> Value:
    """What the curvature of f and g makes of the fit's errors, which Newton's step leaves.

    The error in z has a martingale of the size `misfit`, and that in y starts at `offset`. The `weights` are
    the means of Gamma, and the `probes` are x, y and z on a few paths.
    """
    m, (count, _, each) = equation.shapes.m, probes[0].shape
    weights = jnp.where(nodes.used, weights, 0)
    rate = misfit * jax.lax.rsqrt(nodes.h @ weights**2 + 1e-30)
    dy = jnp.hypot(offset, rate * jnp.sqrt(nodes.h @ weights / weights.max()) / 2)
    signs = np.random.default_rng(0).choice([-1, 1], (equation.shapes.k, m, count * each)).astype(dy.dtype)

    def curvature(t: Array, h: Array, dw: Array, x: Array, y: Array, z: Array, sign: Array) -> Value:
        def change(side: Any) -> Value:
            point = t, x, y + side * dy, z + side * sign * (rate[:, None] / m**0.5)
            return h * equation.f(*point) + (dot(equation.g(*point), dw) if equation.shapes.l else 0)

        below, at, above = jax.vmap(change)(np.array([-1, 0, 1], x.dtype))
        return (below + above) / 2 - at

    times = [jnp.repeat(a.T, each, -1) for a in (nodes.t, nodes.h, nodes.dw)]
    flat = [jnp.moveaxis(a, 0, -2).reshape(*a.shape[1:-1], -1) for a in probes]
    found = each_path(curvature, *times, *flat, signs).reshape(-1, count, each)
    return jnp.abs(jnp.sum(jnp.where(jnp.isfinite(found), found, 0) * weights[:, None], 1)).mean(1)
