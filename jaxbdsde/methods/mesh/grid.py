"""Tensor splines on a grid of Gauss points: from coefficients to values, and from values to integrals.

A function is a row of coefficients, and values are a row with one entry for each point. An integral against
a B-spline is divided by that of the B-spline itself, so it has the size of a value in any units of x.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxbdsde.jax_tools.linalg import definite_inverse
from jaxbdsde.methods.mesh.forms import Coefficients, Loads, Terms
from jaxbdsde.regression.b_splines import BSplines, along_axes

GridValues = Float[Array, "k points"]


class GaussGrid(eqx.Module):
    """The same number of nodes along each axis."""

    nodes: Float[Array, "d q"]
    trial: tuple[Float[Array, "d q size"], ...]  # The B-splines at the nodes, and their two derivatives.
    test: Float[Array, "d q size"]  # The B-splines times the nodes' weights, over their integrals.

    @classmethod
    def of(cls, splines: BSplines, per_cell: int) -> "GaussGrid":
        """The Gauss points of each cell."""
        line, shares = np.polynomial.legendre.leggauss(per_cell)
        s, shares = ((a / 2).astype(splines.knots.dtype) for a in (1 + line, shares))
        widths, d = splines.widths[..., None], len(splines.knots)
        trial = tuple(splines.in_cells(s))
        test = (widths * shares).reshape(d, -1, 1) * trial[0] * (1 / splines.integrals())[:, None]
        return cls((splines.knots[:, :-1, None] + widths * s).reshape(d, -1), trial, test)

    def closed(self, splines: BSplines) -> "GaussGrid":
        """With a node of weight one at either end. The second derivatives are left at zero there."""
        (_, q, size), knots = self.test.shape, splines.knots
        ends = np.zeros((q + 2, size), knots.dtype)
        ends[0, 0] = ends[-1, -1] = 1
        value, slope, bend, test = (jnp.pad(a, ((0, 0), (1, 1), (0, 0))) for a in (*self.trial, self.test))
        nodes = jnp.concatenate([knots[:, :1], self.nodes, knots[:, -1:]], 1)
        steps = np.zeros((2, q + 2, size), knots.dtype)
        steps[0, 0, :2] = steps[1, -1, -2:] = -3, 3
        slope += steps[0] / splines.widths[:, :1, None] + steps[1] / splines.widths[:, -1:, None]
        return GaussGrid(nodes, (value + ends, slope, bend), test + ends * (1 / splines.integrals())[:, None])

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.nodes.shape[1],) * len(self.nodes)

    @property
    def points(self) -> Float[Array, "d points"]:
        return tensor_points(self.nodes)

    def values(self, c: Coefficients) -> GridValues:
        return along_axes(c, self.trial[0].mT)

    def gradients(self, c: Coefficients) -> Float[Array, "k d points"]:
        orders = np.eye(len(self.nodes), dtype=int)
        return jnp.stack([along_axes(c, self._derivative(order).mT) for order in orders], 1)

    def hessians(self, c: Coefficients) -> Float[Array, "k d d points"]:
        unit = np.eye(len(self.nodes), dtype=int)
        rows = [[along_axes(c, self._derivative(a + b).mT) for b in unit] for a in unit]
        return jnp.stack([jnp.stack(row, 1) for row in rows], 1)

    def loads(self, values: GridValues) -> Loads:
        """The integral against each B-spline."""
        return along_axes(values, self.test)

    def inverse(self) -> Float[Array, "d q size"]:
        """Along each axis, the map from values to the coefficients that fit them best."""
        return self.test @ jax.vmap(definite_inverse)(self.trial[0].mT @ self.test)

    def terms(self, orders: np.ndarray, factors: Float[Array, "terms points"]) -> Terms:
        """The map from coefficients to the loads of the sum of `factor * derivative`.

        Each row of `orders` says how often its term is differentiated along each axis.
        """
        trial = jnp.stack([self._derivative(order) for order in orders], 1)
        kinds = np.unique(orders[:, -1])[:, None] == orders[:, -1]
        return Terms(trial, self.test[:, None], factors, kinds.astype(factors.dtype))

    def _derivative(self, order: np.ndarray) -> Float[Array, "d q size"]:
        if len(set(order)) == 1:
            return self.trial[order[0]]
        return jnp.where(order[:, None, None] == 0, self.trial[0], self.trial[max(order)])


def tensor_points(nodes: Float[Array, "d q"]) -> Float[Array, "d points"]:
    """All combinations of one node from each axis, with the last axis running fastest."""
    if len(nodes) == 1:
        return nodes
    return jnp.stack([a.ravel() for a in jnp.meshgrid(*nodes, indexing="ij")])
