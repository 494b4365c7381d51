"""Runs the parts of a study, prints their tables as they grow, and saves them for the manual."""

import argparse
import time
import traceback
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

import jaxbdsde as bd
from experiments.measure import hardware

ROOT = Path(__file__).parent.parent
T = TypeVar("T")


class Report:
    """The Markdown of one part."""

    def __init__(self, folder: Path, quick: bool, name: str) -> None:
        self.folder, self.quick, self.path = folder, quick, folder / "results" / f"{name}.md"
        self.lines: list[str] = []
        self.widths: list[int] = []
        self.failed = False  # A part sets this if a check of its own fails.

    def pick(self, full: T, quick: T) -> T:
        return quick if self.quick else full

    def text(self, paragraph: str) -> None:
        self._add("", paragraph)

    def table(self, *columns: str, first_width: int = 22) -> None:
        self.widths = [max(len(c), 10 if i else first_width) for i, c in enumerate(columns)]
        self._add("")
        self.row(*columns)
        self.row(*("-" * width for width in self.widths))

    def row(self, *cells: object) -> None:
        padded = (str(cell).ljust(width) for cell, width in zip(cells, self.widths, strict=True))
        self._add(f"| {' | '.join(padded)} |")

    def figure(self, name: str, figure: Figure) -> None:
        path = self.folder / "figures" / f"{name}.png"
        path.parent.mkdir(parents=True, exist_ok=True)
        figure.savefig(path, dpi=110)
        print(f"\nDrew {path}")

    def save(self) -> None:
        self.path.parent.mkdir(parents=True, exist_ok=True)
        self.path.write_text("\n".join(self.lines).strip() + "\n", encoding="utf-8")

    def _add(self, *lines: str) -> None:
        self.lines += lines
        print(*lines, sep="\n", flush=True)


def relative_error(value: ArrayLike, reference: ArrayLike) -> float:
    """For a vector, the largest error over the largest component."""
    return float(np.max(np.abs(np.asarray(value, float) - reference)) / np.max(np.abs(reference)))


def rms(values: ArrayLike) -> float:
    return float(np.sqrt(np.mean(np.square(values))))


def slope(sizes: ArrayLike, values: ArrayLike) -> float:
    """The least-squares exponent p in values ~ sizes ** p."""
    return float(np.polyfit(np.log(sizes), np.log(np.abs(values)), 1)[0])


def run_study(
    name: str, parts: dict[str, Callable[[Report], None]], argv: list[str], out: str = "docs"
) -> int:
    """Returns 1 if a part raised or failed."""
    parser = argparse.ArgumentParser(prog=f"python -m experiments {name}")
    parser.add_argument("--only", nargs="+", action="extend", choices=parts, help="run only these parts")
    parser.add_argument("--quick", action="store_true", help="small sizes, to try a study out")
    parser.add_argument("--out", type=Path, help=f"default: {out}, or results/quick with --quick")
    options = parser.parse_args(argv)
    folder = options.out or ROOT / ("results/quick" if options.quick else out)
    failed = []
    for part in options.only or parts:
        print(f"\n## {name}: {part}")
        report, start = Report(folder, options.quick, f"{name}-{part}"), time.perf_counter()
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("once", bd.SolveWarning)
                parts[part](report)
        except Exception:  # the other parts are still worth having
            traceback.print_exc()
            failed.append(part)
            continue
        command = f"python -m experiments {name} --only {part}" + " --quick" * options.quick
        report.text(f"*`{command}` on {hardware()}.*")
        report.save()
        print(f"\nWrote {report.path} after {time.perf_counter() - start:.0f} s")
        failed += [part] * report.failed
    if failed:
        print(f"\nFailed: {', '.join(failed)}.")
    return 1 if failed else 0
