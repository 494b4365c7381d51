"""Cubic B-splines with fourfold knots at the ends, and their tensor products.

They add up to one, and only the first and the last are not zero at the ends. On each cell they are held as
combinations of Bernstein's four cubics, so that evaluating them anywhere is one product.
"""

import functools
from collections.abc import Iterable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.polynomial import polynomial

from jaxbdsde.jax_tools.derivatives import stop_gradient, tangent_only
from jaxbdsde.jax_tools.fusion import fusion_barrier

# Rows hold the coefficients of 1, s, s^2 and s^3.
_BERNSTEIN = np.array([[1, 0, 0, 0], [-3, 3, 0, 0], [3, -6, 3, 0], [-1, 3, -3, 1]], float)


class BSplines(eqx.Module):
    """Those of each coordinate. All have the same number of cells, and three more functions."""

    knots: Float[Array, "d cells+1"]
    pieces: Float[Array, "4 d cells size"]

    @classmethod
    def on(cls, knots: Float[Array, "d cells+1"]) -> "BSplines":
        """The inner control points of a cell divide a leg of the control polygon in the ratios of that cell
        and its neighbours. The outer ones divide the gap between two inner ones likewise."""
        cells = knots.shape[1] - 1
        widths = jnp.pad(jnp.diff(knots), ((0, 0), (2, 2)))[..., None]
        before, own, after = widths[:, :-2], widths[:, 1:-1], widths[:, 2:]
        start = np.eye(cells + 2, cells + 3, dtype=knots.dtype)
        leg = np.eye(cells + 2, cells + 3, 1, dtype=knots.dtype) - start
        shares = jnp.stack([before, before + own]) / (before + own + after)
        first, second = start + shares * leg
        outer = second[:, :-1] + own[:, :-1] / (own + after)[:, :-1] * (first[:, 1:] - second[:, :-1])
        return cls(
            knots, fusion_barrier(jnp.stack([outer[:, :-1], first[:, 1:-1], second[:, 1:-1], outer[:, 1:]]))
        )

    @property
    def widths(self) -> Float[Array, "d cells"]:
        return jnp.diff(self.knots)

    def integrals(self) -> Float[Array, "d size"]:
        cells, padded = self.pieces.shape[2], jnp.pad(self.widths, ((0, 0), (3, 3)))
        return functools.reduce(jnp.add, (padded[:, i : i + cells + 3] for i in range(4))) / 4

    def in_cells(self, s: np.ndarray) -> list[Float[Array, "d cells*len(s) size"]]:
        """The functions and their first two derivatives, at the same fractions s of every cell."""
        basis = np.stack([polynomial.polyval(s, polynomial.polyder(_BERNSTEIN, r)).T for r in range(3)])
        found = jnp.tensordot(basis.astype(self.knots.dtype), self.pieces, 1).transpose(0, 2, 3, 1, 4)
        scale = (1 / self.widths)[..., None, None]
        orders = found[0], found[1] * scale, found[2] * scale * scale
        return [a.reshape(len(a), -1, a.shape[-1]) for a in orders]

    def at(
        self, x: Float[Array, "d points"], orders: int = 1, recovered: bool = False
    ) -> Float[Array, "d orders points size"]:
        """The functions anywhere, and their first derivatives if `orders` is 2. The outer cubics go on.

        `recovered` changes no value, but makes automatic second derivatives in x more accurate.
        """
        cells, knots, x = self.pieces.shape[2], self.knots[:, None], x[..., None]
        cell = np.arange(cells)
        inside = ((x >= knots[..., :-1]) | (cell == 0)) & ((x < knots[..., 1:]) | (cell == cells - 1))
        scale = (1 / self.widths)[:, None]
        s = jnp.where(inside, (x - knots[..., :-1]) * scale, 0)
        found = []
        for order in range(orders):
            table = polynomial.polyder(_BERNSTEIN, order).astype(s.dtype)[::-1, :, None, None, None]
            basis = functools.reduce(lambda total, c: total * s + c, table)
            found.append(basis * jnp.where(inside, scale**order, 0))
        values = jnp.einsum("rbdpc,bdcn->drpn", jnp.stack(found), self.pieces, precision="highest")
        return values + self._missed(x, inside, s)[:, :orders] if recovered and cells > 2 else values

    def _missed(self, x: Array, inside: Array, s: Array) -> Float[Array, "d 2 points size"]:
        """Zeros, with the higher derivatives in x that a fit of a smooth u lacks; and their slopes.

        At the fraction s of a cell of width h, it lacks h^4 B(s) / 24 times the fourth derivative of u, for
        Bernoulli's quartic B. The jumps at the cell's knots give that derivative.
        """
        (fixed, s), step = stop_gradient((self, s)), tangent_only(x) / stop_gradient(self.widths[:, None])
        widths = fixed.widths[..., None]
        between = 2 * widths[:, :-1] * widths[:, 1:] / (widths[:, :-1] + widths[:, 1:])
        jumps, between = (jnp.pad(a, ((0, 0), (1, 1), (0, 0)), "edge") for a in (fixed.jumps(), between))
        ends = (
            jnp.stack([jumps[:, :-1], jumps[:, 1:]])
            * (widths / jnp.stack([between[:, :-1], between[:, 1:]])) ** 4
        )
        s = jnp.clip(s, 0, 1)
        second, third = (s * s - s + 1 / 6) / 2, s - 0.5
        shapes = step**2 * (second / 2 + third * step / 6), step * (second + third * step / 2) / widths.mT
        weights = jnp.where(inside, jnp.stack(shapes)[:, None] * jnp.stack([1 - s, s]), 0)
        return jnp.einsum("redpc,edcn->drpn", weights, ends, precision="highest")

    def products(
        self, x: Float[Array, "d points"], gradients: bool = False, recovered: bool = False
    ) -> Float[Array, "r points n"]:
        """All the tensor products, followed by their derivatives along each axis if asked."""
        found, d = self.at(x, 1 + gradients, recovered), len(x)
        if d == 1:
            return found[0]
        orders = np.eye(1 + gradients * d, d, -1, dtype=int)
        return jnp.stack([outer([found[axis, r] for axis, r in enumerate(order)]) for order in orders])

    def jumps(self) -> Float[Array, "d cells-1 size"]:
        """The jump of each third derivative at the inner knots, times the cube of the cells' width there.

        It is zero for a cubic, and on even knots it is the fourth difference of the coefficients.
        """
        third = 6 * (self.pieces[3] - self.pieces[0] + 3 * (self.pieces[1] - self.pieces[2]))
        widths = self.widths[..., None]
        before = widths[:, :-1] / (widths[:, :-1] + widths[:, 1:])
        return (third[:, 1:] * before**3 - third[:, :-1] * (1 - before) ** 3) * 8


def centred_sums(functions: Float[Array, "points n"], c: Float[Array, "k n"]) -> Float[Array, "points k"]:
    """The splines with coefficients c, each taken about its own value.

    Second derivatives of the functions are large, and add up to zero only to rounding. Thus that rounding
    is not multiplied by the size of c.
    """
    level = stop_gradient(jnp.matmul(functions, c.T, precision="highest"))
    return level + jnp.einsum("pn,pkn->pk", functions, c - level[..., None], precision="highest")


def outer(factors: Iterable[Float[Array | np.ndarray, "points size"]]) -> Any:
    """The products of one column from each factor, point by point."""
    product, *others = factors
    for factor in others:
        product = (product[..., None] * factor[:, None]).reshape(len(product), -1)
    return product


def along_axes(tensor: Float[Array, "k n"], matrices: Float[Array, "d before after"]) -> Float[Array, "k m"]:
    """Each row times the Kronecker product of the matrices, which is never formed."""
    rows = len(tensor)
    for matrix in matrices:
        if tensor.shape[1] == len(matrix):
            tensor = tensor @ matrix
        else:  # The axis that is done goes to the back, so after the last all are in order again.
            tensor = jnp.tensordot(tensor.reshape(rows, len(matrix), -1), matrix, (1, 0)).reshape(rows, -1)
    return tensor
