"""Confidence intervals. It does not import JAX, so that plots need not."""


def student(count: float) -> float:
    """The half-width of a 95% interval for the mean of so many values, in standard errors."""
    from scipy.special import stdtrit  # It takes a fifth of a second, which a mesh need not wait for.

    return float(stdtrit(min(max(count, 2), 1e9) - 1, 0.975))
