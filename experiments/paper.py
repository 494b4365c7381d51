"""The nine tables and two figures of Matoussi and Sabbagh."""

import csv
import functools
import itertools
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
from matplotlib.figure import Figure

import jaxbdsde as bd
from experiments import problems
from experiments.report import Report, run_study
from jaxbdsde.cli import load
from tests.oracles import paper_scheme

PATHS = (128, 512, 2048, 8192, 32768)
STEPS = (19, 15, 0)
COLUMNS = {
    "g1": (("none", "bsde"), ("g1", "bdsde"), ("g1", "stopped")),
    "g2": (("g2", "bdsde"), ("g2", "stopped")),
    "g3": (("g3", "bdsde"), ("g3", "stopped")),
}
ALL_COLUMNS = sum(COLUMNS.values(), ())


class Cell(NamedTuple):
    mean: float
    std: float

    def __str__(self) -> str:
        return f"{self.mean:.3f} ({self.std:.3f})"


@functools.cache
def printed() -> dict[tuple[str, str, int, int], Cell]:
    with open(Path(__file__).parent / "data" / "paper-tables.csv", newline="") as file:
        return {
            (r["noise"], r["equation"], int(r["step"]), int(r["paths"])): Cell(
                float(r["mean"]), float(r["std"])
            )
            for r in csv.DictReader(file)
        }


def solve(noise: str, equation: str, dw: np.ndarray, paths: int, method: bd.MatoussiSabbagh) -> bd.Solution:
    params = dict(zip(("g_z", "g_y", "g_log"), paper_scheme.NOISES[noise], strict=True))
    noisy = equation != "bsde"
    problem = problems.paper(params, bd.Box(60.0, 200.0) if equation == "stopped" else None, noisy)
    settings = {"steps": len(dw), "paths": paths, "runs": 50, "method": method, "devices": jax.devices()}
    return bd.solve(problem, 100.0, key=jax.random.key(paths), dw=dw if noisy else None, **settings)


@functools.cache
def column(noise: str, equation: str, paths: int) -> dict[int, Cell]:
    dw = load("paper-g1-stopped" if equation == "stopped" else "paper-g1-bdsde").dw
    sol = solve(noise, equation, dw, paths, problems.paper_method())
    return {n: Cell(float(sol.mean_y[n]), float(sol.std_y[n])) for n in STEPS}


def tables(report: Report) -> None:
    headers = (f"`{equation}`{who}".ljust(18) for _, equation in COLUMNS["g1"] for who in ("", ", printed"))
    report.table("Noise, step, M", *headers, first_width=14)
    sizes = report.pick(PATHS, PATHS[-1:])
    for (noise, columns), step, m in itertools.product(COLUMNS.items(), STEPS, sizes):
        cells = [cell for c in columns for cell in (column(*c, m)[step], printed()[*c, step, m])]
        report.row(f"{noise}, {step}, {m}", *[""] * (6 - len(cells)), *cells)
    gaps, ratios = {}, []
    for c, n in itertools.product(ALL_COLUMNS, STEPS):
        gap = abs(column(*c, 32768)[n].mean - printed()[*c, n, 32768].mean)
        gaps[c[0]] = max(gaps.get(c[0], 0), gap)
        # The other rows of a stopped column were printed for other noise paths.
        rows = sizes[-1:] if c[1] == "stopped" else sizes
        ratios += [column(*c, m)[n].std / printed()[*c, n, m].std for m in rows]
    report.text(
        f"At M = 32768 the means of `bsde` are within {gaps['none']:.3f} of the printed ones, and those of "
        f"g2 within {gaps['g2']:.3f}. Of the {len(ratios)} standard deviations that can be compared, "
        f"{sum(abs(ratio - 1) <= 0.35 for ratio in ratios)} are within 35%."
    )


def figures(report: Report) -> None:
    js = np.arange(1, report.pick(11, 3) + 1)
    scale = np.sqrt(2) ** (js - 1)
    steps, paths, edges = np.rint(2 * scale).astype(int), np.rint(2 * scale**3).astype(int), 50 / scale
    # One Brownian path, drawn at the times of all the grids.
    grids = [np.arange(n + 1) / n for n in steps]
    ts = np.unique(np.concatenate(grids))
    w = np.append(
        0, np.cumsum(np.random.default_rng(1).normal(size=len(ts) - 1) * np.sqrt(0.25 * np.diff(ts)))
    )
    dws = [np.diff(np.interp(grid, ts, w)) for grid in grids]

    columns = ALL_COLUMNS[:5]
    cells: dict[tuple[str, str], list[Cell]] = {c: [] for c in columns}
    names = (f"`{equation}`" + f", {noise}" * (noise != "none") for noise, equation in columns)
    report.table("j", "N", "M", "Edge", *(name.ljust(15) for name in names), first_width=2)
    for j, dw, m, edge in zip(js, dws, paths, edges, strict=True):
        for c in columns:
            sol = solve(*c, dw, int(m), problems.paper_method(float(edge), 40.0, 180.0))
            cells[c].append(Cell(float(sol.y0), float(sol.std)))
        report.row(j, len(dw), m, f"{edge:.2f}", *(cells[c][-1] for c in columns))

    for noise in ("g1", "g2"):
        figure = Figure(figsize=(7, 4), layout="constrained")
        axes = figure.subplots()
        for c, style in zip(
            (columns[0], (noise, "bdsde"), (noise, "stopped")), ("o-", "s-", "x--"), strict=True
        ):
            mean, std = np.array(cells[c]).T
            (line,) = axes.plot(js, mean, style, label=c[1], markersize=5)
            half = 1.96 * std / 50**0.5
            axes.fill_between(js, mean - half, mean + half, color=line.get_color(), alpha=0.18, linewidth=0)
        axes.plot(js, [paper_scheme.solve(noise, dw).y0 for dw in dws], "k:", label="bdsde, exact scheme")
        axes.set(xlabel="j", ylabel="$Y_0$", xticks=js, title=f"{noise}: mean of 50 runs, with its 95% band")
        axes.legend()
        report.figure(f"paper-{noise}", figure)


def main(argv: list[str]) -> int:
    return run_study("paper", {"tables": tables, "figures": figures}, argv)
