"""Knots that follow the solution, from a solve that has been made. It runs on the host.

The error that a cell adds to y0 is the product of how badly it fits u and how badly it fits the density of X,
times the rate at which X crosses it. The jumps of third derivatives measure both misfits.
"""

import numpy as np

from jaxbdsde.methods.mesh.estimate import Evidence

# A smooth cell's error goes as the seventh power of its width, and that at a re-entrant corner as about the
# first. Widths change by a root between these, so that a few rounds serve both.
_ROOT = 3.5
# For a wave of theta radians a cell, the error is theta^2 (theta / (2 pi - theta))^6. The square of the jumps
# times the first factor matches that for long waves, and that of their second differences for short ones.
_SMOOTH, _ROUGH = (2 * np.pi) ** -6, 2e-4
_RATE = 1 / 40  # a T over the square of the whole mesh's width, if that is four or five spreads of X.
_AT_START = 1 / 720  # The misfit at a point, over the jumps around it.
_KEPT = 0.25  # The share of the knots that stay where X alone would put them. A nonlinear f needs that.
_GROWTH = 1.8  # The most by which a cell is wider than its neighbour.


def cell_errors(evidence: Evidence, places: np.ndarray) -> np.ndarray:
    """For each axis and cell: its part in the error of y0, to an order of magnitude."""
    (us, laws), count, found = _tensors(evidence), places.shape[1], []
    for axis, (knots, steps) in enumerate(zip(evidence.knots.astype(float), np.diff(places), strict=True), 2):
        jumps, widths, integrals = _jumps(knots)
        u, law = np.moveaxis(us, axis, -1), np.moveaxis(laws, axis, -1)
        pair = u[1:] @ jumps.T, law[1:] / integrals @ jumps.T * widths
        finer = [np.diff(np.pad(a, [(0, 0)] * (a.ndim - 1) + [(1, 1)], "edge"), 2) for a in pair]
        products = _SMOOTH * np.abs(pair[0] * pair[1]) + _ROUGH * np.abs(finer[0] * finer[1])
        rates = _RATE / ((steps[:-1] + steps[1:]) / 2) ** 2
        at_knots = products.reshape(-1, count - 2).sum(0) / len(us) * rates
        at_knots += _AT_START * np.abs(u[0] @ jumps.T * law[0, ..., 2:-2]).reshape(-1, count - 2).sum(0)
        found.append(np.convolve(np.pad(at_knots, 1, "edge"), [0.5, 0.5], "valid"))
    return np.array(found)


def felt_roughness(evidence: Evidence) -> float:
    """The mean size of the jumps of u where X is, at the worst of a few times."""
    (us, laws), total = _tensors(evidence), 0
    for axis, knots in enumerate(evidence.knots.astype(float), 2):
        products = np.abs(np.moveaxis(us, axis, -1) @ _jumps(knots)[0].T) * np.abs(
            np.moveaxis(laws, axis, -1)[..., 2:-2]
        )
        total += products.reshape(*us.shape[:2], -1).sum(2)
    return float(np.max(total))


def evened(errors: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Places that share out the errors more evenly."""
    found = []
    for error, old in zip(errors, places.astype(float), strict=True):
        shares = (error + 1e-9 * errors.max() + 1e-300) ** (1 / _ROOT)
        widths = np.diff(old) / ((1 - _KEPT) * shares / shares.sum() + _KEPT * np.diff(old))
        apart = np.abs(np.arange(len(widths)) - np.arange(len(widths))[:, None])
        widths = (widths * _GROWTH ** np.minimum(apart, 50)).min(1)
        reached = np.cumsum([0, *(np.diff(old) / widths)])
        found.append(np.interp(np.linspace(0, reached[-1], len(old)), reached, old))
    return np.array(found, places.dtype)


def subdivided(places: np.ndarray, cells: int) -> np.ndarray:
    """Places for this many cells, spread as these are."""
    wanted, given = np.linspace(0, 1, cells + 1), np.linspace(0, 1, places.shape[1])
    return np.array([np.interp(wanted, given, old) for old in places], places.dtype)


def _tensors(evidence: Evidence) -> tuple[np.ndarray, np.ndarray]:
    """u and the law, by time, component, and the splines of each axis."""
    shape = (evidence.knots.shape[1] + 2,) * len(evidence.knots)
    return np.reshape(np.asarray(evidence.us), (*evidence.us.shape[:2], *shape)), np.asarray(
        evidence.laws
    ).reshape(-1, 1, *shape)


def _jumps(knots: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Those of the B-splines' third derivatives, times the cube of a width at each inner knot; those widths;
    and the B-splines' integrals. JAX would have to compile this."""
    padded, derivative, cells = np.pad(knots, 3, "edge"), np.eye(len(knots) + 2), np.diff(knots)
    for degree in (3, 2, 1):
        inner = padded[4 - degree : len(padded) - 4 + degree]
        derivative = degree * np.diff(derivative, axis=0) / (inner[degree:] - inner[:-degree])[:, None]
    widths = 2 / (1 / cells[:-1] + 1 / cells[1:])
    return np.diff(derivative, axis=0) * widths[:, None] ** 3, widths, (padded[4:] - padded[:-4]) / 4
