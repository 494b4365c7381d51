"""Confidence intervals. It does not import JAX, so that plots need not."""

import functools
import math
import statistics

_LEVEL = 0.95
_MANY = 1000  # From so many runs on, one term of an expansion is within 1e-5 of the quantile.


@functools.cache
def student(runs: float) -> float:
    """The half-width of a 95% interval for the mean of so many runs, in standard errors.

    Importing SciPy for it would add a fifth to the time of a first solve.
    """
    normal = statistics.NormalDist().inv_cdf((1 + _LEVEL) / 2)
    if runs >= _MANY:
        return normal + (normal**3 + normal) / (4 * (runs - 1))
    low, high, freedom = 0.0, math.pi / 2, max(int(runs) - 1, 1)
    for _ in range(50):
        middle = (low + high) / 2
        low, high = (middle, high) if _within(middle, freedom) < _LEVEL else (low, middle)
    return math.sqrt(freedom) * math.tan(low)


def _within(angle: float, freedom: int) -> float:
    """The chance that |t| is below sqrt(freedom) tan(angle): the integral of cos^(freedom - 1), by parts."""
    part, whole = (angle, math.pi / 2) if freedom % 2 else (math.sin(angle), 1.0)
    for n in range(3 - freedom % 2, freedom, 2):
        part = (math.cos(angle) ** (n - 1) * math.sin(angle) + (n - 1) * part) / n
        whole *= (n - 1) / n
    return part / whole
