"""The default basis above three dimensions: a function of a few indices, found from the problem and the data.

The indices are a quadratic form of full rank, the two directions along which u varies most, the data with
their kinks rounded off, and the nearness of the boundary. The first two come from the gradients of the
targets, of which each point has d. The values of the targets then fit Gaussians in all the indices. Last, a
linear function makes the mean of the gradient right, since that becomes z0.

The directions are an active subspace: P. Constantine, E. Dow and Q. Wang, "Active subspace methods in theory
and practice", arXiv:1304.2070.
"""

import dataclasses
import functools
import itertools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxbdsde.jax_tools.derivatives import stop_gradient
from jaxbdsde.jax_tools.fusion import apart, fusion_barrier, unmerged
from jaxbdsde.jax_tools.linalg import definite_solve
from jaxbdsde.jax_tools.module import Plain
from jaxbdsde.jax_tools.paths_last import each_path
from jaxbdsde.jax_tools.products import matmul
from jaxbdsde.jax_tools.sample import Sample
from jaxbdsde.jax_tools.settings import own_settings
from jaxbdsde.regression.base import Basis, BasisContext, DesignPoints, FeatureHints, Fit, Points, Values

Columns = Float[Array, "... n"]  # Here the points lie along the last axis.

FULL_RANK = 128  # Above this dimension the form is diagonal, so that the work grows only as d.
_WORTH_SKIPPING = 32  # Above this dimension, the product with a full form is much of a CPU's work.
_FORMS = 2  # Components of y that get a form of their own.
_DIRECTIONS = 2
_RIDGE = 3e-5  # On a Gram matrix whose diagonal is at most one: some hundred times its rounding in float32.
_LAYER_SCALE = 5.0  # A layer runs from 0 to 1, so its standardised value stays within this.
# A full form must explain so many times what it would of pure noise, and this share of the slopes' variance.
_CHANCE, _LITTLE = 3, 1e-3
_STRAY = 0.1  # A Gaussian is held down as if by so many points, so that one stray point cannot raise it.


class Adaptive(Basis):
    """`richness` scales the number of Gaussians along each index."""

    richness: float | None = eqx.field(static=True, default=None)
    on_cpu: bool = eqx.field(static=True, default=True)

    def resolve(self, context: BasisContext) -> "Adaptive":
        # At a point the fit only guides the paths. A field is the fit itself.
        return Adaptive(self.richness or (1.5 if context.field else 1.0), context.on_cpu)

    def size(self, d: int) -> int:
        return 8 + len(_exponents(self.richness, 1, 2)[0])

    def footprint(self, d: int) -> int:
        return 16 * self.size(d) ** 2 + 8 * _FORMS * min(d, FULL_RANK) * d

    def describe(self) -> str:
        return "Adaptive"

    def refined(self, d: int) -> "Adaptive | None":
        return Adaptive(1.4 * (self.richness or 1)) if (self.richness or 1) < 2.5 else None

    def span(self, design: DesignPoints) -> Any:
        raise ValueError("`Adaptive` needs the method `BridgeMilstein`")

    def blank(self, design: DesignPoints, k: int) -> "IndexFit":
        """The fit that is zero."""
        d, forms, hints = design.x.shape[1], min(k, _FORMS), design.hints

        def zeros(*shape: int) -> Any:
            return np.zeros(shape, design.x.dtype)

        data, layers = hints.counts()
        count, parts = _DIRECTIONS + 2 * forms + data + layers, 1 + layers
        start: Any = np.random.default_rng(0).standard_normal((_DIRECTIONS + forms, d)).astype(design.x.dtype)
        matrix, full = (zeros(forms * d, d), zeros().astype(bool)) if d <= FULL_RANK else (None, None)
        form = _Forms(zeros(forms, d), matrix, full, self.on_cpu and d > _WORTH_SKIPPING)
        indices = _Indices(zeros(d), zeros(d), start, form, hints)
        gaussians = len(_exponents(self.richness, forms, data, layers)[0])
        weights = zeros(parts * k, 1), zeros(parts * k, count), zeros(parts * k, gaussians)
        return IndexFit(indices, zeros(count), zeros(count), weights, zeros(k, d), self.richness)

    def fit(
        self,
        design: DesignPoints,
        targets: Values,
        slopes: Float[Array, "n k d"],
        before: "IndexFit",
        first: Array,
        key: Array,
    ) -> "IndexFit":
        """`slopes` are the gradients of the targets, and `before` is the fit of the step before."""
        sample, x, slopes = design.sample, design.x.T, jnp.moveaxis(slopes, 0, -1)
        slope = sample.mean_last(slopes)
        indices = _found_indices(
            sample, x, stop_gradient(slopes), stop_gradient(slope), before.indices, design.hints
        )
        (raw, layers), pull_back = jax.vjp(functools.partial(each_path, indices), x)
        centre, scale = _standardisation(sample, raw)
        # Far from the boundary a layer hardly varies, but a rare path may yet get there.
        is_layer = np.arange(len(raw))[::-1] < len(layers)
        scale = jnp.minimum(scale, np.where(is_layer, _LAYER_SCALE, np.inf).astype(scale.dtype))
        fit = dataclasses.replace(before, indices=indices, centre=centre, scale=scale)
        fit = dataclasses.replace(
            fit, weights=_least_squares(sample, each_path(fit.features, raw), layers, targets.T)
        )
        seeds = each_path(jax.jacrev(fit.of_indices, (0, 1)), raw, layers)
        found = pull_back(_first(seeds))[0] if len(slope) == 1 else jax.vmap(pull_back)(seeds)[0]
        tilt = slope - sample.mean_last(found)
        trusted = jnp.isfinite(tilt) & ~design.hints.slopes_miss_a_jump(first)
        return dataclasses.replace(fit, tilt=jnp.where(trusted, tilt, 0))


class _Forms(Plain):
    """Symmetric matrices, each the sum of a diagonal and a full one."""

    diagonals: Float[Array, "forms d"]
    matrix: Float[Array, "forms*d d"] | None
    full: Array | None  # Whether that is not zero.
    skips: bool = eqx.field(static=True)  # Whether it pays to ask.

    def times(self, s: Array) -> Float[Array, "forms d"]:
        def in_full() -> Array:
            assert self.matrix is not None
            return matmul(self.matrix, s).reshape(self.diagonals.shape)

        if self.matrix is None:
            return self.diagonals * s
        if self.skips:
            return jax.lax.cond(self.full, in_full, lambda: self.diagonals * s)
        return in_full() + self.diagonals * s


class _Indices(Plain):
    mean: Float[Array, " d"]
    scale: Float[Array, " d"]
    rows: Float[Array, "r d"]  # The directions, and the linear part of each form.
    forms: _Forms
    hints: FeatureHints

    def __call__(self, x: Float[Array, " d"]) -> tuple[Array, Array]:
        """All of them, and once more those that vanish on the boundary."""
        s = fusion_barrier((x - self.mean) * self.scale)
        along, layers = self.rows @ unmerged(s), self.hints.layers_at(x)
        forms = _quadratic(self.forms, s)
        found = [along, along[_DIRECTIONS:] + forms, self.hints.indices_at(x), layers]
        return jnp.concatenate([a for a in found if len(a)]), layers


class IndexFit(Fit):
    """One sum of features inside, one more for each layer at the boundary, and a linear function."""

    indices: _Indices
    centre: Array
    scale: Array
    weights: tuple[Array, Array, Array]  # Of one, the indices and the Gaussians.
    tilt: Float[Array, "k d"]
    richness: float | None = eqx.field(static=True)

    def at(self, x: Float[Array, " d"]) -> Array:
        return self.of_indices(*self.indices(x)) + self.tilt @ (x - self.indices.mean)

    def __call__(self, x: Points) -> Values:
        return jax.vmap(self.at)(x)

    def is_finite(self) -> Array:
        return jnp.isfinite(self.weights[0]).all()

    def features(self, raw: Array) -> tuple[Array, Array]:
        """The standardised indices, and the Gaussians."""
        counts = len(self.indices.rows) - _DIRECTIONS, *self.indices.hints.counts()
        matrix, constants = (a.astype(raw.dtype) for a in _exponents(self.richness, *counts))
        s = (raw - self.centre) * self.scale
        exponents = jax.lax.dot(matrix, jnp.concatenate([s * s, s])) + constants
        return s, _exp(exponents)

    def of_indices(self, raw: Array, layers: Array) -> Array:
        s, gaussians = self.features(raw)
        parts = self.weights[0][:, 0] + unmerged(self.weights[1] @ s) + self.weights[2] @ gaussians
        if not len(layers):
            return parts
        parts = parts.reshape(1 + len(layers), -1)
        return parts[0] + layers @ parts[1:]


def _moments(sample: Sample, a: Columns, b: Columns) -> Array:
    """The mean of the products of each row of a with each of b."""
    a, b = sample.without_padding(a), sample.without_padding(b)
    return sample.exchange(jax.lax.dot_general(a, b, (((1,), (1,)), ((), ())))) / sample.size


def _standardisation(sample: Sample, values: Columns) -> tuple[Array, Array]:
    """The mean of each row, and the inverse of its standard deviation (0 if it is constant)."""
    mean = sample.mean_last(values)
    variance = sample.mean_last((values - mean[:, None]) ** 2)
    varies = variance > (30 * np.finfo(values.dtype).eps * mean) ** 2 + 1e-36
    return mean, jnp.where(varies, jax.lax.rsqrt(variance), 0)


def _found_indices(
    sample: Sample, x: Columns, slopes: Columns, slope: Array, before: _Indices, hints: FeatureHints
) -> _Indices:
    """All is in standardised coordinates s."""
    (mean, scale), (k, d) = _standardisation(sample, x), slope.shape
    s, spread = fusion_barrier((x - mean[:, None]) * scale[:, None]), jnp.where(scale > 0, 1 / scale, 0)
    forms = min(k, _FORMS)
    slopes, slope = slopes[:forms], slope[:forms]
    # In these units no square leaves float32.
    unit = spread / (sample.mean_last(jnp.abs(slopes)) @ spread + 1e-30)[:, None]
    slopes = fusion_barrier(slopes * unit[..., None])
    diagonals, matrix, full = sample.mean_last(slopes * s), None, None
    if d <= FULL_RANK:
        moments = _moments(sample, s, jnp.concatenate([s, slopes.reshape(-1, s.shape[1])]))
        gram = moments[:, :d] + _RIDGE * np.eye(d, dtype=s.dtype)
        matrices = definite_solve(gram, moments[:, d:]).T.reshape(forms, d, d)
        # Entries off the diagonal count only if they explain far more of the slopes than chance would.
        crossed = moments[:, d:].T.reshape(forms, d, d)
        variance = sample.mean_last(slopes**2).sum(1) - jnp.sum((slope * unit) ** 2, 1)
        by_all, by_diagonal = jnp.sum(matrices * crossed, (1, 2)), jnp.sum(diagonals**2, 1)
        chance = _CHANCE * d / sample.size * jnp.maximum(variance - by_diagonal, 0) + _LITTLE * variance
        full = jnp.any(by_all - by_diagonal > chance)
        matrix = jnp.where(full, (matrices + matrices.mT) / 2, 0).reshape(-1, d)
        diagonals = jnp.where(full, 0, diagonals)
    # One step of subspace iteration, from the directions of the step before.
    images = sum(_moments(sample, before.rows[:_DIRECTIONS] @ g, g) for g in slopes)
    first, second = images + 1e-6 / d * before.rows[:_DIRECTIONS]
    first *= jax.lax.rsqrt(jnp.sum(first**2) + 1e-30)
    second -= jnp.sum(first * second) * first
    second *= jax.lax.rsqrt(jnp.sum(second**2) + 1e-30)
    return _Indices(
        mean,
        scale,
        jnp.concatenate([first[None], second[None], slope * unit]),
        _Forms(diagonals, matrix, full, before.forms.skips),
        hints,
    )


def _least_squares(
    sample: Sample, features: tuple[Columns, Columns], layers: Columns, targets: Columns
) -> tuple[Array, Array, Array]:
    """The `weights` of a fit. The second layer is thin, so few points could fit its Gaussians."""
    (s, gaussians), (k, count) = features, targets.shape
    plain = [jnp.ones((1, count), s.dtype), s, gaussians]
    groups = [plain, *([layer * a for a in plain[: 3 - i]] for i, layer in enumerate(layers))]
    rows, offset = jnp.concatenate([a for group in groups for a in group]), sample.mean_last(targets)
    sizes = [[len(a) for a in group] for group in groups]
    ridges = [np.repeat([0, 0, _STRAY / sample.size][: len(group)], group) for group in sizes]
    gram = _moments(sample, rows, rows) + np.diag(np.concatenate(ridges) + _RIDGE).astype(s.dtype)
    found = definite_solve(gram, _moments(sample, rows, targets - offset[:, None]))
    width = sum(sizes[0])
    found = jnp.pad(found, ((0, len(groups) * width - len(found)), (0, 0))).reshape(-1, width, k)
    found = found.mT.reshape(-1, width)
    constants = found[:, :1] + jnp.pad(offset, (0, len(found) - k))[:, None]
    return constants, found[:, 1 : 1 + len(s)], found[:, 1 + len(s) :]


@jax.custom_jvp
def _quadratic(forms: _Forms, s: Array) -> Array:
    """s' H s / 2 for each H, which has no derivative. So one product gives the slope too."""
    return jnp.sum(forms.times(s) * s, 1) / 2


@_quadratic.defjvp
@own_settings()
def _quadratic_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    forms, s = primals
    slopes = forms.times(s)
    return jnp.sum(slopes * s, 1) / 2, jnp.sum(slopes * tangents[1], 1)


@jax.custom_jvp
def _exp(exponents: Array) -> Array:
    """With a floor, since a CPU is slow on numbers near underflow. Its derivative need not know of that."""
    return apart(jnp.exp(jnp.maximum(exponents, -20)))


_exp.defjvps(lambda tangent, value, _: tangent * value)


def _first(tree: Any) -> Any:
    return jax.tree.map(lambda a: a[0], tree)


@functools.cache
def _exponents(richness: float, forms: int, data: int, layers: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """The logarithms of the Gaussians are this matrix times (s^2, s), plus these constants."""
    first_form = _DIRECTIONS + forms
    indices = first_form + forms + data + layers
    # Gaussians along each index, or pair of them.
    grids = [{0: 8}, {0: 4, 1: 4}, *({index: 6} for index in range(first_form, indices - layers))]
    grids += [{index: 3} for index in range(indices - layers, indices)]
    rows = []
    for grid in grids:
        counts = [round(richness * count) for count in grid.values()]
        # Indices are standardised. More Gaussians reach further into the tails, as well as lying closer.
        ticks = [np.linspace(-1, 1, count) * (3.8 - 6 / count) for count in counts]
        for centre in itertools.product(*ticks):
            row = np.zeros(2 * indices + 1)
            for index, at, tick in zip(grid, centre, ticks, strict=True):
                sharpness = 1 / (2 * (tick[1] - tick[0]) ** 2)
                row[[index, indices + index, -1]] += -sharpness, 2 * sharpness * at, -sharpness * at**2
            rows.append(row)
    return np.array(rows)[:, :-1], np.array(rows)[:, -1]
