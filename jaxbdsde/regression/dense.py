"""Least squares on any vector of features, by the normal equations."""

import abc
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxbdsde.jax_tools.derivatives import stop_gradient
from jaxbdsde.jax_tools.linalg import cho_solve, cholesky
from jaxbdsde.jax_tools.sample import where_rows
from jaxbdsde.regression.base import Basis, DesignPoints, Fit, Points, Space, Values

# A pytree, so that a fit can be stored. It gives groups of columns, since joining them is slow on a CPU.
FeatureMap = Callable[[Points], list[Values]]

_KEPT_ROWS = 2**15  # With more points than this, features are computed again for each sum.
_RIDGE = 100  # In units of the rounding error, on a Gram matrix with unit diagonal.


class Linear(Fit):
    """An affine function of the features."""

    features: FeatureMap
    center: Float[Array, " size"]
    weights: Float[Array, "size q"]
    offset: Float[Array, " q"]

    @jax.jit
    def __call__(self, x: Points) -> Values:
        values, first = self.offset - self.center @ self.weights, 0
        for group in self.features(x):
            columns = slice(first, first := first + group.shape[1])
            values += group @ self.weights[columns]
        return values

    def is_finite(self) -> Array:
        return jnp.isfinite(self.offset + self.weights).all()


class DenseSpace(Space):
    """The constants and the features. Centring and scaling them keeps float32 accurate.

    Features of a `natural` size of one are not scaled, so that the ridge keeps down those that
    few points excite.
    """

    def __init__(self, features: FeatureMap, design: DesignPoints, natural: bool = False) -> None:
        self.features, self.design = stop_gradient(features), design
        sample, x, mask = design.sample, design.x, design.mask
        self.count = jnp.maximum(sample.exchange(jnp.sum(mask)), 1).astype(x.dtype)
        self.rows = where_rows(mask, sample.map(self._columns, x)) if sample.rows <= _KEPT_ROWS else None
        self.center = self._sum(lambda rows, _: rows.sum(0), 0, None) / self.count
        gram = self._sum(lambda rows, _: rows.T @ rows, self.center, None) / self.count
        eye, eps = jnp.eye(len(gram), dtype=x.dtype), float(jnp.finfo(x.dtype).eps)
        variance = jnp.sum(gram * eye, 0)
        varies = variance > (100 * eps * self.center) ** 2 + 1e-30
        self.scale = jnp.where(varies, jax.lax.rsqrt(jnp.where(varies, variance, 1)), 0)
        if natural:
            self.scale = jnp.minimum(self.scale, 1)
        self.gram = gram * self.scale * self.scale[:, None]
        # Rounding in the Gram matrix grows with its size. `fit` takes out most of the ridge's bias again.
        # On four of `tests/oracles/non_radial.py`, a factor of ten moved the error by under 30%.
        ridge = max(_RIDGE * eps, 1e-5 if natural else 1e-9) * max(1, len(gram) / 50)
        self.factor = cholesky(self.gram + ridge * eye)

    def fit(self, targets: Values) -> Linear:
        """The function of least squared distance to the targets."""
        design = self.design
        offset = design.mean(targets)
        centred = where_rows(design.mask, targets - offset)
        moments = self._sum(lambda rows, r: (r.T @ rows).T, self.center, centred)
        moments = self.scale[:, None] * moments / self.count
        weights = cho_solve(self.factor, moments)
        weights += cho_solve(self.factor, moments - self.gram @ weights)  # Takes out the ridge's bias.
        return Linear(self.features, self.center, self.scale[:, None] * weights, offset)

    def project(self, targets: Values) -> Values:
        fit = self.fit(targets)
        if self.rows is None:
            return self.design.sample.map(fit, self.design.x)
        return fit.offset + (self.rows - self.center) @ fit.weights

    def _columns(self, x: Points) -> Values:
        return jnp.concatenate(self.features(x), 1)

    def _sum(self, fn: Callable[[Values, Any], Array], center: Any, other: Any) -> Array:
        """The total of `fn(features - center, other)` over blocks of the points."""

        def part(x: Points, mask: Array, rows: Values | None, other: Any) -> Array:
            return fn(where_rows(mask, (self._columns(x) if rows is None else rows) - center), other)

        return self.design.sample.sum(part, self.design.x, self.design.mask, self.rows, other)


class DenseBasis(Basis):
    """A basis that is a vector of features. A constant is always added."""

    @abc.abstractmethod
    def span(self, design: DesignPoints) -> DenseSpace: ...

    def learn(
        self, design: DesignPoints, targets: Values, before: Linear | None, first: Array, key: Array
    ) -> DenseSpace:
        """The space for these targets. `before` is the fit of the step before, unless this is the `first`."""
        return self.span(design)

    def fit(
        self, design: DesignPoints, targets: Values, slopes: Any, before: Any, first: Array, key: Array
    ) -> Fit:
        """The least-squares fit in that space. It has no use for the `slopes` of the targets."""
        return self.learn(design, targets, before, first, key).fit(targets)


def standardise(design: DesignPoints, values: Values) -> tuple[Array, Array]:
    """The mean of each column, and the inverse of its standard deviation (0 if it is constant)."""
    mean = design.mean(values)
    std = jnp.sqrt(design.mean((values - mean) ** 2))
    varies = std > 30 * jnp.finfo(values.dtype).eps * jnp.abs(mean) + 1e-18
    return mean, jnp.where(varies, 1 / jnp.where(varies, std, 1), 0)
