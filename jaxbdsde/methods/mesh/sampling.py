"""Rules for data that a cell does not resolve, such as a payoff."""

import functools

import numpy as np
from numpy.polynomial import legendre

from jaxbdsde.regression.b_splines import outer

_SAMPLES = 2**18  # Over all the cells, within these bounds for each:
_FEWEST, _MOST = 256, 1024


@functools.cache
def cell_rule(d: int, per_cell: int, cells: int) -> tuple[np.ndarray, np.ndarray]:
    """Samples in the unit cell, (d, samples), and the map from values there to values at its Gauss points.

    The Gauss points themselves come first. The map is the least-squares cubic through the rest, no two of
    which share a coordinate. So a jump along any axis is placed
    to within one part in their number, and not in its d-th root.
    """
    count = max(min(max(_SAMPLES // cells**d, _FEWEST), _MOST), 2 * 4**d)
    count = 1 << count.bit_length() - 1
    samples = (np.arange(count) * _lattice(d, count)[:, None] % count + 0.5) / count
    at_samples = outer([legendre.legvander(2 * s - 1, 3) for s in samples]).T
    at_nodes = functools.reduce(np.kron, [legendre.legvander(legendre.leggauss(per_cell)[0], 3).T] * d)
    weights = at_samples.T @ np.linalg.solve(at_samples @ at_samples.T, at_nodes)
    nodes = np.reshape(np.meshgrid(*[(legendre.leggauss(per_cell)[0] + 1) / 2] * d, indexing="ij"), (d, -1))
    return np.concatenate([nodes, samples], 1), np.pad(weights, ((nodes.shape[1], 0), (0, 0)))


@functools.cache
def cell_interpolation(d: int, per_cell: int, cells: int) -> np.ndarray:
    """The map from values at a cell's Gauss points to their polynomial at the samples of `cell_rule`."""
    samples = cell_rule(d, per_cell, cells)[0]
    powers = outer([legendre.legvander(2 * s - 1, per_cell - 1) for s in samples]).T
    return np.linalg.solve(powers[:, : per_cell**d], powers)


def _lattice(d: int, count: int) -> np.ndarray:
    """The generator (1, g, g^2, ...) modulo `count` whose points keep furthest apart."""
    candidates = np.arange(1, count // 2, 2)[:, None] ** np.arange(d) % count
    gaps = np.arange(1, count // 2 + 1)[:, None, None] * candidates % count
    return candidates[np.argmax((np.minimum(gaps, count - gaps) ** 2).sum(-1).min(0))]


@functools.cache
def wave_rule(samples: int, per_cell: int) -> tuple[np.ndarray, np.ndarray]:
    """Likewise on a line, for data that are smooth but may have many waves in a cell."""
    nodes, weights = legendre.leggauss(samples)
    moments = weights[:, None] * legendre.legvander(nodes, 3) * (np.arange(4) + 0.5)
    return (nodes + 1) / 2, moments @ legendre.legvander(legendre.leggauss(per_cell)[0], 3).T
