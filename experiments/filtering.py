"""The filter against Kalman-Bucy's and against finite differences. A part of `accuracy`."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure

import jaxbdsde as bd
from experiments.report import Report
from tests.oracles import filters

RATE = 100  # observations in a unit of time


def linear_model(d: int) -> dict[str, np.ndarray]:
    """The arguments of `kalman_bucy`. Above one dimension all is coupled, and half as much is observed."""
    rng, l = np.random.default_rng(d), max(1, d // 2)

    def coupled(rows: int, columns: int, strength: float) -> np.ndarray:
        return np.eye(rows, columns) + (d > 1) * strength * rng.normal(size=(rows, columns)) / np.sqrt(d)

    root = 0.6 * coupled(d, d, 0.4)
    return {
        "a": -coupled(d, d, 0.8),
        "sigma": 0.8 * coupled(d, d, 0.4),
        "c": coupled(l, d, 1.0),
        "r": 0.3 * coupled(l, l, 0.3),
        "mean": np.linspace(0.5, -0.5, d),
        "covariance": root @ root.T,
    }


def linear_path(m: dict[str, np.ndarray], horizon: float, seed: int = 0) -> np.ndarray:
    return filters.simulate(
        lambda x: m["a"] @ x,
        m["sigma"],
        lambda x: m["c"] @ x,
        m["r"],
        m["mean"],
        horizon,
        int(RATE * horizon),
        seed,
    )[1]


def linear_filter(m: dict[str, Any], dy: np.ndarray, horizon: float, **options: Any) -> bd.Filter:
    return bd.solve_filter(
        horizon=horizon,
        drift=lambda t, x, p: p["a"] @ x,
        diffusion=lambda t, x, p: p["sigma"],
        observation=lambda t, x, p: p["c"] @ x,
        observation_noise=m["r"],
        initial=lambda x, p: jnp.exp(-(x - p["mean"]) @ p["precision"] @ (x - p["mean"]) / 2),
        dy=dy,
        region=bd.Box(np.full(len(m["mean"]), -4.0), 4.0),
        params=m | {"precision": np.linalg.inv(m["covariance"])},
        **options,
    )


def densities(found: bd.Filter, x: np.ndarray) -> np.ndarray:
    return np.asarray(jax.vmap(jax.vmap(found.density, (None, 0)), (0, None))(found.ts, x))


def filters_against_references(report: Report) -> None:
    columns = "Basis".ljust(16), "Mean", "Variance", "Log-likelihood", "Warned"
    report.table("Model", *columns, first_width=34)
    for d, horizon in report.pick([(1, 4.0), (1, 1000.0), (2, 4.0), (4, 4.0), (10, 4.0)], [(1, 0.2)]):
        m = linear_model(d)
        dy = linear_path(m, horizon)
        found, exact = linear_filter(m, dy, horizon), filters.kalman_bucy(**m, dy=dy, horizon=horizon)
        variance = np.einsum("nii->ni", exact.covariance)
        gap = found.log_likelihood - exact.log_likelihood
        _row(report, f"Linear, d = {d}, to t = {horizon:,g}", found, exact.mean, variance, gap)
    _double_well(report)
    report.text(
        f"In float32, with {RATE} observations in a unit of time. An error is the largest over all times and "
        "coordinates: that of the mean in posterior standard deviations, that of the variance relative, and "
        "that of the log-likelihood absolute."
    )


def _row(report: Report, name: str, found: bd.Filter, mean: Any, variance: Any, gap: Any) -> None:
    errors = (
        f"{e:.1e}" for e in (*filters.moment_errors(found.mean, found.variance, mean, variance), abs(gap))
    )
    report.row(name, f"`{found.settings.basis}`", *errors, "yes" if found.status.warnings else "no")


def _double_well(report: Report) -> None:
    """dX = (X - X^3) dt + 0.7 dB, absorbed at -1.5 and 2, seen through dy = X dt + 0.4 dV."""
    horizon, lower, upper = report.pick(20.0, 1.0), -1.5, 2.0
    for seed in range(1000):  # The first path that survives and, given the time, visits both wells.
        hidden, dy = filters.simulate(
            lambda x: x - x**3, 0.7, lambda x: x, 0.4, 0.3, horizon, int(RATE * horizon), seed
        )
        if lower < hidden.min() and hidden.max() < upper and (report.quick or np.ptp(hidden) > 2.5):
            break

    def initial(x: Any) -> Any:
        return (x - lower) ** 2 * (upper - x) ** 2

    exact = filters.zakai(
        lambda t, x: x - x**3, lambda t, x: 0.7, lambda t, x: x, 0.4, initial, lower, upper, dy, horizon
    )
    for basis in report.pick((None, bd.Polynomials(4)), (None,)):
        found = bd.solve_filter(
            horizon=horizon,
            drift=lambda t, x, p: x - x**3,
            diffusion=lambda t, x, p: 0.7,
            observation=lambda t, x, p: x,
            observation_noise=0.4,
            initial=lambda x, p: initial(x),
            dy=dy[:, 0],
            domain=bd.Box(lower, upper),
            basis=basis,
            throw=False,
        )
        gap = found.log_mass[-1] - exact.log_mass[-1]
        _row(report, f"Double well, to t = {horizon:g}", found, exact.mean, exact.variance, gap)
        if basis is None:
            report.figure("filtering", plot(found, densities(found, exact.x), hidden[:, 0], (lower, upper)))


def plot(found: bd.Filter, density: np.ndarray, hidden: np.ndarray, walls: tuple[float, float]) -> Figure:
    figure = Figure(figsize=(8, 3.2), layout="constrained")
    axes = figure.subplots()
    extent = (0, float(found.ts[-1]), *walls)
    image = axes.imshow(density.T, origin="lower", extent=extent, aspect="auto", cmap="Blues")
    axes.plot(found.ts, hidden, color="tab:red", linewidth=0.6, label="hidden path")
    axes.plot(found.ts, found.mean, color="black", linewidth=0.6, label="conditional mean")
    axes.set(xlabel="t", ylabel="x, between the absorbing ends")
    figure.legend(loc="outside upper center", ncols=2, frameon=False)
    figure.colorbar(image, label="conditional density", pad=0.02)
    return figure
