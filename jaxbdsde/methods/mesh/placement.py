"""Knots that follow the solution, from the errors of the cells of a solve that has been made."""

import numpy as np

# A smooth cell's error goes as the seventh power of its width, and that at a re-entrant corner as about the
# first. Widths change by a root of the errors that gets there in a few rounds.
_ROOT, _ROOT_AT_CORNERS = 3.5, 2.5
_GROWTH, _GROWTH_AT_CORNERS = 1.8, 2.5  # The most by which a cell is wider than its neighbour.
_KEPT = 0.25  # The share of the knots that stay where they were. A nonlinear f needs that.


def evened(errors: np.ndarray, places: np.ndarray, corners: bool) -> np.ndarray:
    """Places that share out the errors more evenly."""
    root, growth = (_ROOT_AT_CORNERS, _GROWTH_AT_CORNERS) if corners else (_ROOT, _GROWTH)
    found = []
    for error, old in zip(errors, places.astype(float), strict=True):
        shares = (error + 1e-9 * errors.max() + 1e-300) ** (1 / root)
        widths = np.diff(old) / ((1 - _KEPT) * shares / shares.sum() + _KEPT * np.diff(old))
        apart = np.abs(np.arange(len(widths)) - np.arange(len(widths))[:, None])
        widths = (widths * growth ** np.minimum(apart, 50)).min(1)
        reached = np.cumsum([0, *(np.diff(old) / widths)])
        found.append(np.interp(np.linspace(0, reached[-1], len(old)), reached, old))
    return np.array(found, places.dtype)


def subdivided(places: np.ndarray, cells: int) -> np.ndarray:
    """Places for this many cells, spread as these are."""
    wanted, given = np.linspace(0, 1, cells + 1), np.linspace(0, 1, places.shape[1])
    return np.array([np.interp(wanted, given, old) for old in places], places.dtype)
