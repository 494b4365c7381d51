"""`jaxbdsde plot`: pictures of the results in a folder."""

import json
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, NullLocator

from jaxbdsde.cli.errors import InputError, RunError, first_line, printable, say, shorten
from jaxbdsde.cli.results.document import FORMAT, Record, is_unsampled
from jaxbdsde.cli.results.field_plots import field_maps, sample_paths, steady_curve
from jaxbdsde.cli.results.filter_plots import densities
from jaxbdsde.cli.results.panels import (
    MOST_CURVES,
    PLAIN,
    component,
    label_of,
    legend,
    some,
    stacked_panels,
)
from jaxbdsde.model.intervals import student

_CONFIDENCE = ", with 95% confidence"


def plot(folder: str, suffix: str) -> Iterator[Path]:
    """Write each picture that the results allow into their folder, and yield its path."""
    file = Path(folder) / "results.json"
    try:
        results = json.loads(file.read_bytes())
    except OSError as error:
        hint = f"`jaxbdsde run CONFIG --out {folder}` writes it."
        raise InputError(f"cannot read {file}: {error.strerror}. {hint}") from None
    except (ValueError, RecursionError):
        raise InputError(
            f"{file} is not valid JSON. Run the same `jaxbdsde run` again to restore it."
        ) from None
    if not isinstance(results, dict) or results.get("format") != FORMAT:
        raise InputError(f"{file} is not in format {FORMAT}, which this version of jaxbdsde reads.")
    try:
        records = [record for record in results["results"] if record["status"] == "ok"]
        if not records:
            raise InputError(f"{file} holds no finished point.")
        if missing := results["points"] - len(records):
            say(
                "warning",
                f"{missing} of {results['points']} points failed or are not done, and are left out.",
            )
        for name, figure in _figures(records):
            figure.suptitle(printable(results["title"]), wrap=False, **PLAIN)
            yield _save(figure, file.with_name(f"{name}.{suffix}"))
    except InputError:
        raise
    except (LookupError, TypeError, ValueError, AttributeError) as error:
        raise InputError(f"{file} is damaged ({type(error).__name__}: {first_line(error)}).") from None


def _save(figure: Figure, path: Path) -> Path:
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing")
            figure.savefig(path, dpi=150, bbox_inches="tight")
    except OSError as error:
        raise RunError(f"cannot write {path}: {error.strerror}.") from None
    return path


def _figures(records: list[Record]) -> Iterator[tuple[str, Figure]]:
    if "filter" in records[0]:
        if records[0]["sweep"]:
            yield "likelihood", _sweep([*map(_with_likelihood, records)], "log-likelihood")
        for record in some(records, "density"):
            yield f"density-{record['point']}" if record["sweep"] else "density", densities(record)
        return
    if means := [_as_y0(record) for record in records if "expectation" in record]:
        yield "expectation", _sweep(means, "expectation") if means[0]["sweep"] else _levels(means[0])
    if not (records := [record for record in records if record["y0"] is not None]):
        return
    if records[0]["sweep"]:
        yield "sweep", _sweep(records)
    if finite := [record for record in records if record["ts"][-1] is not None]:
        yield "time", _time(some(finite, "time"))
    elif not records[0]["sweep"] and "field" not in records[0]:
        say("note", "a steady state has no course in time to draw. Add [field] or [sweep] to the config.")
    if sampled := [record for record in records if "samples" in record]:
        yield "samples", _samples(some(sampled, "samples"))
    for record in some([record for record in records if "field" in record], "field"):
        is_curve = len(record["field"]["t"]) == 1 and "plane" not in record["field"]
        number = f"-{record['point']}" if record["sweep"] else ""
        yield f"field{number}", (steady_curve if is_curve else field_maps)(record)
        if "paths" in record["field"]:
            yield f"paths{number}", sample_paths(record)


def _with_likelihood(record: Record) -> Record:
    """In the place of y0. No error of it is known."""
    return record | {"y0": record["filter"]["log_likelihood"], "reference": {}}


def _as_y0(record: Record) -> Record:
    """With its mean over W in the place of y0."""

    def flat(value: Any) -> Any:
        return np.ravel(value).tolist() if isinstance(value, list) else value

    mean, known = record["expectation"], record.get("reference", {}).get("expectation")
    return record | {
        "y0": flat(mean["value"]),
        "error": flat(mean["error"]),
        "reference": {"y0": flat(known)},
    }


def _levels(record: Record) -> Figure:
    """The components of one mean, and the samples that each level took."""
    mean, figure = record["expectation"], Figure(figsize=(9, 3.8), layout="constrained")
    left, right = figure.subplots(1, 2)
    value, error = (np.array(record[name], float).ravel() for name in ("y0", "error"))
    left.errorbar(range(len(value)), value, error, fmt="o", capsize=3)
    if (known := record["reference"]["y0"]) is not None:
        left.plot(np.ravel(known), "kx", label="reference", zorder=3)
    left.set_ylabel(printable(f"mean of {shorten(mean['of'], 30)}") + _CONFIDENCE, **PLAIN)
    left.xaxis.set_major_locator(MaxNLocator(integer=True) if len(value) > 1 else NullLocator())
    left.set_xlabel("component" if len(value) > 1 else "")
    left.ticklabel_format(axis="y", useOffset=False)
    legend(left)
    right.bar([*map(str, mean["steps"])], mean["samples"], log=True)
    right.set(xlabel="steps of the level", ylabel="paths of W")
    return figure


def _count(record: Record) -> int:
    """Of the values behind a mean."""
    return int(record["samples"]["count"] if "samples" in record else record["settings"]["runs"])


def _has_band(record: Record) -> bool:
    """Whether any error is known. If not, a band of no width would claim that there is none."""
    return record["error"] is not None or "samples" in record or not is_unsampled(record)


def _half_width(record: Record, index: int) -> float:
    if record["error"] is not None:
        return float(component(record, np.broadcast_to(record["error"], np.shape(record["y0"])), index))
    return (
        0.0
        if "filter" in record
        else student(_count(record)) * float(component(record, record["stderr"], index))
    )


def _sweep(records: list[Record], what: str = "y0") -> Figure:
    """y0 against the swept number with the most values, and a curve for each setting of the other keys."""
    values = {key: [record["sweep"][key] for record in records] for key in records[0]["sweep"]}
    numeric = {key: all(type(v) in (int, float) for v in values[key]) and "seed" not in key for key in values}
    key = max(reversed(values), key=lambda key: (numeric[key], len(set(map(str, values[key])))))
    curves: dict[str, list[Record]] = {}
    for record in records:
        curves.setdefault(label_of(record, without=key), []).append(record)
    ticks = list(dict.fromkeys(map(str, values[key])))
    shown = some(list(curves.items()), "sweep")
    figure, panels = stacked_panels(records)
    for index, (name, panel) in enumerate(panels):
        for number, (label, curve) in enumerate(shown):
            curve = sorted(curve, key=lambda record: record["sweep"][key]) if numeric[key] else curve
            x = [record["sweep"][key] for record in curve]
            y = np.array([component(record, record["y0"], index) for record in curve])
            half = np.array([_half_width(record, index) for record in curve])
            if numeric[key] and len(curve) > 1:
                panel.plot(x, y, "o-", color=f"C{number}", markersize=4, label=label)
                panel.fill_between(x, y - half, y + half, color=f"C{number}", alpha=0.2, linewidth=0)
            else:
                shift = 0.05 * (number - (len(shown) - 1) / 2)
                places = x if numeric[key] else [ticks.index(str(value)) + shift for value in x]
                panel.errorbar(places, y, half, fmt="o", color=f"C{number}", capsize=3, label=label)
        known = [record.get("reference", {}).get("y0") for record in records]
        if known[0] is not None and known.count(known[0]) == len(known):
            level = float(component(records[0], known[0], index))
            panel.axhline(level, color="black", linestyle="--", linewidth=1, label="reference")
        panel.set_ylabel(f"{what}{name}" + _CONFIDENCE * any(map(_has_band, records)))
        panel.ticklabel_format(axis="y", useOffset=False)
    legend(panels[0][1])
    panel.set_xlabel(printable(key), **PLAIN)
    if not numeric[key]:
        panel.set_xticks(range(len(ticks)), [printable(tick[:30]) for tick in ticks], **PLAIN)
        panel.set_xlim(-0.5, len(ticks) - 0.5)
    elif 0 < 8 * min(values[key]) <= max(values[key]) and np.median(values[key]) < np.mean(values[key]) * 0.9:
        panel.set_xscale("log")
        if len(ticks) <= MOST_CURVES:
            panel.set_xticks([float(tick) for tick in ticks], ticks)
            panel.xaxis.set_minor_locator(NullLocator())
    return figure


def _time(records: list[Record]) -> Figure:
    figure, panels = stacked_panels(records)
    for index, (name, panel) in enumerate(panels):
        for number, record in enumerate(records):
            count, mean = _count(record), component(record, record["mean_y"], index)
            half = student(count) * component(record, record["std_y"], index) / np.sqrt(count)
            if record["error"] is not None and "samples" not in record:  # It errs about as y0 does.
                half = np.fmax(half, _half_width(record, index))
            panel.plot(record["ts"], mean, color=f"C{number}", linewidth=1.2, label=label_of(record))
            panel.fill_between(
                record["ts"], mean - half, mean + half, color=f"C{number}", alpha=0.2, linewidth=0
            )
        panel.set_ylabel(f"mean of Y{name}" + _CONFIDENCE * any(map(_has_band, records)))
    legend(panels[0][1])
    panels[0][1].set_title("Y is u along the paths of X from x0, and not u at x0", fontsize="medium")
    panel.set_xlabel("t")
    return figure


def _samples(records: list[Record]) -> Figure:
    figure, panels = stacked_panels(records)
    for index, (name, panel) in enumerate(panels):
        for record in records:
            values = component(record, record["samples"]["y0"], index)
            panel.ecdf(values, label=label_of(record))
        panel.set(xlabel=f"y0{name}", ylabel="fraction of noise paths below")
    legend(panels[0][1])
    return figure
