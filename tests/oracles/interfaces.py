"""Closed forms for coefficients that are constant on either side of a point."""

import numpy as np
from scipy.integrate import quad
from scipy.stats import norm


def time_above(x0):
    """The mean time that a Brownian motion from x0 spends above zero, up to time 1."""
    return quad(lambda t: norm.cdf(x0 / t**0.5), 0, 1)[0]


def mean_cosine(x0, b=(0.0, 0.0), sigma=(1.0, 1.0), c=(0.0, 0.0)):
    """E[exp(-int c) cos(X_1)]. Each pair holds the values below and above zero.

    The Laplace transform in time is a wave plus an exponential on each side, and has no kink at zero.
    """
    b, a, c = np.array(b), np.square(sigma) / 2, np.array(c)

    def transform(s):
        def wave(x, order):
            return sum((1j * w) ** order * np.exp(1j * w * x) / (s + c + a - 1j * w * b) for w in (1, -1)) / 2

        rates = (np.array([2, -2]) * np.sqrt(a * (s + c) + b**2 / 4) - b) / (2 * a)
        weights = np.linalg.solve([[1, -1], rates * [1, -1]], [np.diff(wave(0, n))[0] for n in (0, 1)])
        return (wave(x0, 0) + weights * np.exp(rates * x0))[int(x0 > 0)]

    return _at_time_one(transform)


def _at_time_one(transform, count=24):
    """The inverse Laplace transform, on Talbot's contour."""
    angles, radius = np.arange(1, count) * np.pi / count, 0.4 * count
    cot = 1 / np.tan(angles)
    nodes = radius * np.append(1, angles * (cot + 1j))
    weights = np.append(0.5, 1 + 1j * (angles + (angles * cot - 1) * cot))
    return 0.4 * np.sum(np.exp(nodes) * weights * [transform(s) for s in nodes]).real
