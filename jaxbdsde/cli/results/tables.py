"""Results as tables for a terminal."""

from collections.abc import Sequence
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from jaxbdsde.cli.errors import printable, shorten
from jaxbdsde.cli.results.document import Record, columns_of, components, is_unsampled

_MOST_COMPONENTS = 12  # of one derivative; the rest are in --json

_REFERENCES = {"y0": "reference"} | {
    name: f"reference of {name}"
    for name in ("exit_probability", "mean_exit_time", "expectation", "log_likelihood")
}


def digits(value: float | None, error: float | None, most: int = 7) -> str:
    """The value down to the second digit of its error, and with at most `most` significant digits."""
    if value is None:
        return "-"
    if not error:  # unknown for a single run, and zero for an exact value
        return f"{value:.{most if error == 0 else 4}g}"
    place = _exponent(error, 2) - 1
    if value:
        place = max(place, _exponent(value, most) - most + 1)
    rounded = round(value, -place) + 0.0  # never -0
    lead = _exponent(rounded, most) if rounded else place
    if place <= 0 and lead >= -5:
        return f"{rounded:.{-place}f}"
    return f"{rounded:.{max(lead - place, 0)}e}"


def _exponent(value: float, significant: int) -> int:
    return int(f"{value:.{significant - 1}e}".partition("e")[2])


def _two_digits(error: float | None) -> str:
    return digits(error, error)


def show(text: str, style: str = "") -> None:
    Console(soft_wrap=True).print(Text(printable(text), style))


def show_table(rows: Sequence[dict[str, str]]) -> None:
    """Cells are plain text, and are never cut to fit the terminal."""
    columns = columns_of(rows)
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for column in columns:
        table.add_column(Text(printable(column)), justify="right", no_wrap=True)
    for row in rows:
        table.add_row(*(Text(printable(row.get(column, ""))) for column in columns))
    Console(width=10_000).print(table)


def report(title: str, records: list[Record], device: dict[str, Any]) -> None:
    """Print records of which one or more succeeded."""
    if title:
        show(title, "bold")
    settings = [record["settings"] for record in records if record["status"] == "ok"]
    shared = {key: value for key, value in settings[0].items() if all(s[key] == value for s in settings)}
    solved = [record for record in records if record["status"] == "ok"]
    unsampled = all(map(is_unsampled, solved))
    hidden: tuple[str, ...] = ("seed", "paths", "runs") if unsampled else ("seed",)
    if "filter" in solved[0]:
        hidden = ("seed", "paths", "runs")
    elif all(record["y0"] is None for record in solved):  # Each level has its own.
        hidden = ("seed", "paths", "runs", "steps", "basis")
    words = [_setting(key, value) for key, value in shared.items() if key not in hidden]
    show(", ".join([*words, f"{device['count']} x {device['kind']}"]))
    first = _filter_rows if "filter" in solved[0] else lambda record: _value_rows(record, shared)
    for rows_of in (first, _gradient_rows, _sample_rows, _mean_rows):
        if rows := [row for record in records for row in rows_of(record)]:
            print()
            show_table(rows)
    references = [record["reference"] for record in records if "reference" in record]
    known = dict.fromkeys(
        (f"{label}: {_listed(r[name])}", r["source"])
        for r in references
        for name, label in _REFERENCES.items()
        if r.get(name) is not None
    )
    if known:
        print()
    for value, source in known:
        show(f"{value} ({source})" if source else value)


def _setting(key: str, value: Any) -> str:
    if key not in ("steps", "paths", "runs"):
        return str(value)
    return f"{value} {key[:-1] if value == 1 else key}"


def _listed(value: Any) -> str:
    if isinstance(value, list):
        return f"[{', '.join(map(_listed, value))}]"
    return (
        f"{value:.10g}"
        if isinstance(value, float)
        else str(value).lower()
        if isinstance(value, bool)
        else str(value)
    )


def labels(record: Record) -> dict[str, str]:
    """The swept values, under the last part of each key where that is clear."""
    short = [key.partition(".")[2] for key in record["sweep"]]
    taken = ("y0", "stderr", "std", "z0", "error", "seconds", "seed", "value", "of", "observed", "gaps")
    return {
        name if short.count(name) == 1 and name not in taken else key: shorten(_listed(value), 40)
        for name, (key, value) in zip(short, record["sweep"].items(), strict=True)
    }


def _most(record: Record) -> int:
    return 7 if record["settings"]["dtype"] == "float32" else 15


def _scalars(value: Any) -> list[Any]:
    return [item for _, item in components("", value)]


def _value_rows(record: Record, shared: dict[str, Any]) -> list[dict[str, str]]:
    if record["status"] != "ok":
        return [labels(record) | {"y0": "failed"}]
    rows = []
    for index, (name, y0) in enumerate(components("y", [] if record["y0"] is None else record["y0"])):
        stderr, std = _scalars(record["stderr"])[index], _scalars(record["std"])[index]
        row = labels(record)
        sampled = not is_unsampled(record) or "samples" in record
        if record["error"] is not None:  # the solver may have chosen these
            chosen = ("basis", "steps") if is_unsampled(record) else ("basis", "steps", "paths")
            row |= {key: str(record["settings"][key]) for key in chosen if key not in shared}
        if name != "y":
            row["of"] = name
        errors = [stderr] if record["error"] is None else _scalars(record["error"])
        error = errors[index % len(errors)]
        row["y0"] = digits(y0, error, _most(record))
        if record["error"] is not None:
            row["error"] = "-" if error is None else f"{error:.1e}"
        if sampled:
            row["stderr"] = _two_digits(stderr)
        if sampled and record["error"] is None and "samples" not in record:  # which have their own table
            row["std"] = _two_digits(std)
        if record["exit_probability"]:
            row["exited"] = (
                f"{100 * record['exit_probability']:.2g}%" if record["exit_probability"] < 0.995 else "100%"
            )
        reference = record.get("reference", {})
        for statistic in ("exit_probability", "mean_exit_time"):
            row |= (
                {statistic: "inf" if record[statistic] is None else f"{record[statistic]:.6g}"}
                if statistic in reference
                else {}
            )
        if reference.get("difference") is not None:
            difference = _scalars(reference["difference"])[index]
            row["y0 - ref"] = digits(difference, error, _most(record) if error != 0 else 2)
            if reference["relative_error"] is not None:
                row["relative"] = f"{abs(difference) / max(map(abs, _scalars(reference['y0']))):.1e}"
        rows.append(row | {"seconds": f"{record['seconds']:.2f}" if index == 0 else ""})
    return rows


def _filter_rows(record: Record) -> list[dict[str, str]]:
    if (found := record.get("filter")) is None:
        return [labels(record) | {"log-likelihood": "failed"}]
    first = {"log-likelihood": f"{found['log_likelihood']:.3f}"}
    if (difference := record.get("reference", {}).get("difference")) is not None:
        first["- ref"] = f"{difference:.3f}"
    first |= {"observed": str(found["observed"]), "gaps": str(found["gaps"])}
    rows, variances = [], _scalars(found["variance"][-1])
    for index, (name, mean) in enumerate(list(components("x", found["mean"][-1]))[:_MOST_COMPONENTS]):
        row = labels(record) | (first if index == 0 else {}) | ({"of": name} if name != "x" else {})
        row |= {"last mean": f"{mean:.5g}", "last variance": f"{variances[index]:.4g}"}
        rows.append(row | {"seconds": f"{record['seconds']:.2f}" if index == 0 else ""})
    if len(variances) > _MOST_COMPONENTS:
        rows.append({"of": f"{len(variances) - _MOST_COMPONENTS} more", "last mean": "in --json"})
    return rows


def _gradient_rows(record: Record) -> list[dict[str, str]]:
    rows, column = [], "d log-likelihood / d" if "filter" in record else "d y0 / d"
    for name, gradient in record.get("gradient", {}).items():
        known = record.get("reference", {}).get("gradient", {}).get(name)
        entries = list(components(name, gradient))
        stderrs = _scalars(record["gradient_stderr"][name])
        for index, (label, value) in enumerate(entries[:_MOST_COMPONENTS]):
            row = labels(record) | {column: label, "value": digits(value, stderrs[index], _most(record))}
            if not is_unsampled(record):
                row["stderr"] = _two_digits(stderrs[index])
            if known is not None and len(_scalars(known)) == len(entries):
                row["reference"] = _listed(_scalars(known)[index])
            rows.append(row)
        if len(entries) > _MOST_COMPONENTS:
            rows.append({column: f"{len(entries) - _MOST_COMPONENTS} more", "value": "in --json"})
    return rows


def _sample_rows(record: Record) -> list[dict[str, str]]:
    if (samples := record.get("samples")) is None:
        return []
    columns = {"mean": samples["mean"], "spread": samples["std"]}
    columns |= {f"{float(level):.0%}": value for level, value in samples["quantiles"].items()}
    rows = []
    for index, (name, _) in enumerate(components("y", record["y0"])):
        stderr = _scalars(record["stderr"])[index]
        row = labels(record) | {"noise paths": str(samples["count"])} | ({"of": name} if name != "y" else {})
        rows.append(row | {key: digits(_scalars(value)[index], stderr) for key, value in columns.items()})
    return rows


def _mean_rows(record: Record) -> list[dict[str, str]]:
    if (mean := record.get("expectation")) is None:
        return []
    known, rows = record.get("reference", {}).get("expectation"), []
    entries = list(components("", mean["value"]))
    for index, (place, value) in enumerate(entries[:_MOST_COMPONENTS]):
        error, of = _scalars(mean["error"])[index], shorten(mean["of"], 40)
        row = labels(record) | {"mean over W of": f"({of}){place}" if place and of != "y" else of + place}
        row |= {
            "value": digits(value, error, _most(record)),
            "error": "-" if error is None else f"{error:.1e}",
        }
        if known is not None:
            row["value - ref"] = digits(value - _scalars(known)[index], error, _most(record))
        if index == 0:
            row |= {
                "samples": f"{sum(mean['samples']):,}",
                "steps": f"{mean['steps'][0]} to {mean['steps'][-1]}",
            }
            row |= {"seconds": f"{record['seconds']:.2f}"} if record["y0"] is None else {}
        rows.append(row)
    if len(entries) > _MOST_COMPONENTS:
        rows.append({"mean over W of": f"{len(entries) - _MOST_COMPONENTS} more", "value": "in --json"})
    return rows
