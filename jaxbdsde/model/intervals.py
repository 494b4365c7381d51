"""Confidence intervals. It does not import JAX, so that plots need not."""


def student(runs: float) -> float:
    """The half-width of a 95% interval for the mean of so many runs, in standard errors."""
    from scipy.special import stdtrit  # A solve on a mesh does not wait for this import.

    return float(stdtrit(max(runs - 1, 1), 0.975))
