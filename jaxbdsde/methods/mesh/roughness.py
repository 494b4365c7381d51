"""Where on a mesh the error arises, from one solve. It takes NumPy's arrays on the host, or JAX's.

The error that a cell adds to y0 is the product of how badly it fits u and how badly it fits the density of X,
times the rate at which X crosses it. The jumps of third derivatives measure both misfits.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxbdsde.methods.mesh.estimate import Evidence

# For a wave of theta radians a cell, the error is theta^2 (theta / (2 pi - theta))^6. The square of the jumps
# times the first factor matches that for long waves, and that of their second differences for short ones.
_SMOOTH, _ROUGH = (2 * np.pi) ** -6, 2e-4
_RATE = 1 / 40  # a T over the square of the whole mesh's width, if that is four or five spreads of X.
_AT_START = 1 / 720  # The misfit at a point, over the jumps around it.


def cell_errors(evidence: Evidence, places: Any, xp: Any = np) -> Any:
    """For each axis and cell: its part in the error of y0, to an order of magnitude."""
    found, inner = [], places.shape[1] - 2
    for (u, density, law), steps in zip(_by_axis(evidence, xp), xp.diff(places), strict=True):
        finer = [xp.diff(xp.pad(a[1:], [(0, 0)] * (a.ndim - 1) + [(1, 1)], "edge"), 2) for a in (u, density)]
        products = _SMOOTH * abs(u[1:] * density[1:]) + _ROUGH * abs(finer[0] * finer[1])
        at_knots = products.reshape(-1, inner).sum(0) / len(u) * _RATE / ((steps[:-1] + steps[1:]) / 2) ** 2
        at_knots = xp.pad(at_knots + _AT_START * abs(u[0] * law[0]).reshape(-1, inner).sum(0), 1, "edge")
        found.append((at_knots[:-1] + at_knots[1:]) / 2)
    return xp.stack(found)


def felt_roughness(evidence: Evidence) -> float:
    """The mean size of the jumps of u where X is, at the worst of a few times."""
    sizes = (abs(u * law).reshape(*u.shape[:2], -1).sum(2) for u, _, law in _by_axis(evidence, np))
    return float(np.max(sum(sizes)))


def _by_axis(evidence: Evidence, xp: Any) -> Iterator[tuple[Any, Any, Any]]:
    """At the inner knots of each axis, which comes last: the jumps of u and of the density, and the law."""
    shape = (evidence.knots.shape[1] + 2,) * len(evidence.knots)
    us, laws = evidence.us.reshape(*evidence.us.shape[:2], *shape), evidence.laws.reshape(-1, 1, *shape)
    for axis, knots in enumerate(evidence.knots, 2):
        knots = knots.astype(float) if xp is np else knots
        jumps, widths, integrals = _jumps((knots - knots[0]) / (knots[-1] - knots[0]), xp)
        u, law = xp.moveaxis(us, axis, -1), xp.moveaxis(laws, axis, -1)
        yield u @ jumps.T, law / integrals @ jumps.T * widths, law[..., 2:-2]


def _jumps(knots: Any, xp: Any) -> tuple[Any, Any, Any]:
    """Those of the B-splines' third derivatives, times the cube of a width at each inner knot; those widths;
    and the B-splines' integrals."""
    padded, derivative, cells = (
        xp.pad(knots, 3, "edge"),
        xp.eye(len(knots) + 2, dtype=knots.dtype),
        xp.diff(knots),
    )
    for degree in (3, 2, 1):
        inner = padded[4 - degree : len(padded) - 4 + degree]
        derivative = degree * xp.diff(derivative, axis=0) / (inner[degree:] - inner[:-degree])[:, None]
    widths = 2 / (1 / cells[:-1] + 1 / cells[1:])
    return xp.diff(derivative, axis=0) * widths[:, None] ** 3, widths, (padded[4:] - padded[:-4]) / 4
