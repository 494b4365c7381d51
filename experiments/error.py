"""Hard problems with the defaults, and whether `error` tells the truth."""

import warnings
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from matplotlib.figure import Figure

import jaxbdsde as bd
from experiments import means
from experiments.measure import in_processes
from experiments.report import ROOT, Report, relative_error, run_study
from jaxbdsde.cli import load
from tests.oracles.random_problems import (
    FAMILIES,
    HIGH_FAMILIES,
    family_of,
    high_family_of,
    random_high_problem,
    random_problem,
)

HARD = sorted((ROOT / "experiments" / "hard").glob("*.toml"))
FIRST_SEED = 5000  # The solver was tuned on seeds below 3300.
ROUNDING = 2e-5  # A relative error below this may be all rounding, in float32.


class Verdict(NamedTuple):
    """Errors are relative."""

    true: float
    error: float
    warned: bool


def verdict(solution: bd.Solution, y0: Any) -> Verdict:
    error = float(np.max(np.asarray(solution.error)) / np.max(np.abs(y0)))
    return Verdict(
        relative_error(solution.y0, y0), error, bool(solution.status.warnings) or not solution.status.ok
    )


def hard(report: Report) -> None:
    report.table("Case", "Dimension", "Basis".ljust(14), "`rtol`", "True error", "`error`", "Warned")
    paths = report.pick([*HARD, *sorted((HARD[0].parent / "high").glob("*.toml"))], HARD[-2:-1])
    for path, cells in zip(paths, in_processes(_hard_row, paths), strict=True):
        report.row(f"`{path.stem}`", *cells)
    report.text(
        "The configs in `experiments/hard`, with only `steps` set, in float32. Errors are relative. The "
        "reference of `many-modes` is the mean given `dw`, and its `error` also covers what `dw` leaves "
        "unknown."
    )


def _hard_row(path: Path) -> list[Any]:
    warnings.simplefilter("ignore", bd.SolveWarning)
    case = load(path)
    solution = bd.solve(case.problem, case.x0, key=jax.random.key(0), dw=case.dw, **case.options)
    found = verdict(solution, case.reference.y0)
    errors = (f"{error:.1e}" for error in (case.reference.rtol, found.true, found.error))
    return [np.size(case.x0), f"`{solution.settings.basis}`", *errors, "yes" if found.warned else "no"]


def random(report: Report) -> None:
    seeds = range(FIRST_SEED, FIRST_SEED + report.pick(120, 4))
    families, found = np.array([*map(family_of, seeds)]), np.array(in_processes(_random_verdict, seeds))
    _coverage(report, FAMILIES, families, found)
    report.text(
        "Seeded random problems with known answers, from `tests/oracles/random_problems`, in one to three "
        "dimensions, with only `steps` set. The median is over those whose true error is above "
        f"{ROUNDING:.0e}. With noise, the answer comes from a path of W 64 times as fine as `dw`."
    )
    report.figure("error-random", _scatter(*found.T))


def high(report: Report) -> None:
    seeds = range(FIRST_SEED, FIRST_SEED + report.pick(48, 2))
    families, found = np.array([*map(high_family_of, seeds)]), np.array(in_processes(_high_verdict, seeds))
    _coverage(report, HIGH_FAMILIES, families, found[:, :3])
    report.text(
        "Likewise in 4 to 100 dimensions, with no radial symmetry and no single direction. The largest error "
        f"of a component of z0, over its largest component, has a median of {np.median(found[:, 3]):.1%}. It "
        f"is within 2% on {np.sum(found[:, 3] <= 0.02)} problems, and {found[:, 3].max():.0%} at worst."
    )


def _coverage(report: Report, names: Any, families: np.ndarray, found: np.ndarray) -> None:
    report.table(
        *("Family", "Problems", "Within `error`", "Median of `error` / true"),
        *("Above 3 `error`, unwarned", "Warned", "Warned within 0.1%"),
    )
    for name in (*names, "all"):
        true, error, warned = found[(families == name) | (name == "all")].T
        ratios = (error / np.maximum(true, ROUNDING))[true > ROUNDING]
        median = f"{np.median(ratios):.1f}" if len(ratios) else ""
        silent, needless = ~(true <= 3 * error) & (warned == 0), (true <= 1e-3) & (warned == 1)
        report.row(
            name, len(true), np.sum(true <= error), median, silent.sum(), int(warned.sum()), needless.sum()
        )


def _random_verdict(seed: int) -> Verdict:
    return _solved(seed, family_of(seed), random_problem(seed))[0]


def _high_verdict(seed: int) -> tuple[float, ...]:
    known = random_high_problem(seed)
    found, solution = _solved(seed, high_family_of(seed), known)
    return *found, relative_error(solution.z0, known.z0)


def _solved(seed: int, family: str, known: Any) -> tuple[Verdict, bd.Solution]:
    warnings.simplefilter("ignore", bd.SolveWarning)
    solution = bd.solve(
        known.problem, known.x0, key=jax.random.key(0), dw=known.dw, steps=known.steps, throw=False
    )
    found = verdict(solution, known.y0)
    print(
        f"{seed} {family}: {found.true:.1e} of {found.error:.1e}; {solution.status}",
        flush=True,
    )
    return found, solution


def _scatter(true: np.ndarray, error: np.ndarray, warned: np.ndarray) -> Figure:
    figure = Figure(figsize=(5.5, 4.6), layout="constrained")
    axes, ends = figure.subplots(), np.array([1e-7, 10])
    for chosen, label in (warned == 0, "no warning"), (warned == 1, "warned"):
        axes.loglog(*(np.clip(a[chosen], *ends) for a in (true, error)), ".", label=label, clip_on=False)
    axes.loglog(ends, ends, "k-", linewidth=1, label="error = true error")
    axes.loglog(ends, ends / 3, "k:", linewidth=1, label="a third of it")
    axes.set(xlabel="true relative error", ylabel="error, relative", xlim=ends, ylim=ends)
    axes.legend(loc="lower right")
    return figure


def main(argv: list[str]) -> int:
    return run_study(
        "error",
        {"hard": hard, "random": random, "high": high, "means": means.coverage},
        argv,
    )
