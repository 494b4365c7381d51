"""Finding the columns of a path, of noise or of observations, in a table, however it was saved."""

import csv
import re
import unicodedata
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from decimal import Decimal
from typing import NamedTuple

import numpy as np

from jaxbdsde.cli import limits
from jaxbdsde.cli.errors import InputError, InputWarning, shorten

_DELIMITERS = ("\t", ";", ",", "|", " ")
_HEADER_ROWS = 200  # how far down the header may be
_TIME = ("t", "time", "times")
_INDEX = re.compile(r"|index|idx|id|i|k|n|no|row|step|unnamed:[0-9]+")
_NUMBER = re.compile(r"[-+]?(?:[0-9]++\.?[0-9]*+|\.[0-9]++)(?:[eE][-+]?[0-9]{1,3})?")
# Fortran writes D for double precision, and drops the letter from an exponent of three digits.
_FORTRAN_EXPONENT = re.compile(r"(?<=[0-9.])[dDqQ](?=[-+]?[0-9])|(?<=[0-9])(?=[-+][0-9]{3}$)")
_GROUPED = re.compile(r"[-+]?[1-9][0-9]{0,2}\.[0-9]{3}")  # Its mark may be a separator of thousands.
_ROW_NAME = re.compile(r"""\s*("[^"]*"|[0-9]+)([\t;,| ])(.*)""")
_DATA_ROW = re.compile(r"""[\s"',;|]*+[-+\u2212]?[.,]?[0-9][-+\u22120-9eEdDqQ.\s"',;|]*+""")
_COMMENT = re.compile(r"\s*#(\s|$)")  # but not #N/A, which is a cell that a spreadsheet could not compute
_GAP = re.compile(r"|nan|na|n/a|#n/a|<na>|null|none|missing", re.IGNORECASE)


class Quantity(NamedTuple):
    """What a table holds the path of."""

    letter: str
    noun: str
    may_have_gaps: bool  # They become NaN.

    @property
    def expected(self) -> str:
        w = self.letter
        return f"t,{w} for levels (or t,{w}1,{w}2,...), or d{w} for increments (or d{w}1,d{w}2,...)"

    def match(self, title: str) -> re.Match[str] | None:
        return re.fullmatch(f"(d?){self.letter}t?([0-9]{{0,5}})", title)


NOISE, OBSERVATIONS = Quantity("w", "noise", False), Quantity("y", "observations", True)


@dataclass(frozen=True)
class NoiseColumns:
    values: np.ndarray  # (rows, noises)
    levels: bool  # else increments
    times: np.ndarray | None
    resolution: float  # the last decimal place to which the times are written
    header: int  # the header's row in the file, from 1
    rows: list[int]  # the same for each row of values


class _Header(NamedTuple):
    row: int
    delimiter: str
    names: list[str]


def read_columns(text: str, name: str, of: Quantity = NOISE) -> NoiseColumns:
    if text.count("\n") > limits.NOISE_ROWS:
        raise InputError(
            f"{name} has more than {limits.NOISE_ROWS:,} rows. Save a longer path as .npy increments."
        )
    lines = text.split("\n")
    header, lines = _without_row_names(_find_header(lines, name, of), lines)
    time, noises, levels = _choose_columns(header, name, of)
    rows, cells = [], []
    for row, entries in _rows(lines, header, name, of.may_have_gaps and not time):
        rows.append(row)
        cells.append([entries[column] for column in time + noises])
    # A table of differences, as pandas makes it, has no increment in its row for t = 0.
    is_blank = len(cells) > 1 and all(re.fullmatch("[0.,]*", cell) for cell in cells[0])
    if time and not levels and is_blank and not of.may_have_gaps:  # With gaps, only the horizon can tell.
        rows, cells = rows[1:], cells[1:]
    # A row of units. Were it a row of data, the times would show that it is missing.
    if time and levels and cells and not re.search("[0-9]", "".join(cells[0])):
        rows, cells = rows[1:], cells[1:]
    if not rows:
        raise InputError(f"{name}, row {header.row}: there are no rows of numbers under this header.")
    titles = [header.names[column] for column in time + noises]
    table = _numbers(cells, rows, titles, name, len(time) if of.may_have_gaps else len(titles))
    _refuse_thousands(cells, table, rows, titles, name, header.delimiter)
    if not time:
        return NoiseColumns(table, levels, None, 0.0, header.row, rows)
    place = min(int(Decimal(_plain(entries[0])).as_tuple().exponent) for entries in cells)
    return NoiseColumns(table[:, 1:], levels, table[:, 0], 10.0 ** min(place, 0), header.row, rows)


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        cells = line.split()
    elif '"' in line:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    else:
        cells = line.split(delimiter)
    return [cell.strip().strip("\"'").strip() for cell in cells]


def _column_name(cell: str) -> str:
    """`W_1(t)` is `w1`, `Time (years)` is `time`, and a Greek delta is `d`."""
    name = unicodedata.normalize("NFKC", cell[:100]).casefold()
    name = re.sub(r"[(\[]([0-9]+)[)\]]", r"\1", name)
    name = re.sub(r"\(.*\)|\[.*\]|[\s_#*\u200b\ufeff-]", "", name)
    return re.sub("^(δ|∆|delta)", "d", name)


def _find_header(lines: list[str], name: str, of: Quantity) -> _Header:
    """The last line that names a column of the path before the numbers start. A title may name one too."""
    header = None
    for row, line in enumerate(lines[:_HEADER_ROWS], 1):
        if _DATA_ROW.fullmatch(line):
            if header:
                break
            continue
        readings = []
        for delimiter in _DELIMITERS:
            try:
                names = [_column_name(cell) for cell in _split(line[:100_000].lstrip("#% "), delimiter)]
            except csv.Error:
                continue
            if noises := sum(bool(of.match(name)) for name in names):
                known = noises + sum(name in _TIME for name in names)
                readings.append(((known, delimiter in line.strip("#% ")), _Header(row, delimiter, names)))
        if readings and not (header and line.lstrip().startswith("#") and len(header.names) > 1):
            header = max(readings, key=lambda reading: reading[0])[1]
    if header:
        return header
    filled = [(row, line) for row, line in enumerate(lines[:_HEADER_ROWS], 1) if line.strip()]
    if not filled:
        raise InputError(f"{name} is empty. It needs a header, {of.expected}, and rows of numbers.")
    first = next((index for index, (_, line) in enumerate(filled) if _DATA_ROW.fullmatch(line)), 1)
    row, line = filled[max(first - 1, 0)]
    if first == 0:
        problem = "there is no header, so these numbers could be levels or increments. Add one"
    else:
        problem = f"the header {shorten(line)!r} names no column of {of.noun}. It should be"
    raise InputError(f"{name}, row {row}: {problem}: {of.expected}.")


def _without_row_names(header: _Header, lines: list[str]) -> tuple[_Header, list[str]]:
    """R's `write.table` starts each row with its name, in quotes or as a count, and gives that no title."""
    rows = {}
    for index, line in enumerate(lines[header.row :], header.row):
        if line.strip():
            if not (match := _ROW_NAME.fullmatch(line)):
                return header, lines
            rows[index] = match
    if not rows:
        return header, lines
    names, marks = [match[1] for match in rows.values()], {match[2] for match in rows.values()}
    delimiter = header.delimiter if len(header.names) > 1 else min(marks)
    is_quoted = all(name.startswith('"') for name in names) and len(set(names)) == len(names)
    # Between commas, a count could be the whole part of a number with a decimal comma.
    counts = delimiter != "," and any(
        names == [str(first + i) for i in range(len(names))] for first in (0, 1)
    )
    try:
        is_extra = all(len(_split(match[3], delimiter)) == len(header.names) for match in rows.values())
    except csv.Error:
        is_extra = False
    is_filled = any(match[3].rstrip(" \r")[-1:] not in ("", delimiter) for match in rows.values())
    if not ((is_quoted or counts) and is_extra and is_filled and marks == {delimiter}):
        return header, lines
    cut = [rows[index][3] if index in rows else line for index, line in enumerate(lines)]
    return header._replace(delimiter=delimiter), cut


def _choose_columns(header: _Header, name: str, of: Quantity) -> tuple[list[int], list[int], bool]:
    """The column of times (one or none), those of the noises in order, and whether they hold levels."""
    place = f"{name}, row {header.row}"
    found: dict[str, list[tuple[int, int]]] = {"": [], "d": []}
    time, ignored = [], []
    for column, title in enumerate(header.names):
        if match := of.match(title):
            found[match[1]].append((int(match[2] or -1), column))
        elif title in _TIME:
            time.append(column)
        elif not _INDEX.fullmatch(title):
            ignored.append(title)
    noises = sorted(found[""] or found["d"])
    numbers = [number for number, _ in noises]
    if len(time) > 1 or numbers not in ([-1], [*range(len(noises))], [*range(1, len(noises) + 1)]):
        titles = shorten(",".join(header.names))
        raise InputError(f"{place}: a column is repeated or missing in {titles!r}. Expected {of.expected}.")
    if ignored:
        warnings.warn(f"{place}: these columns are not used: {shorten(', '.join(ignored))}.", InputWarning, 2)
    return time, [column for _, column in noises], bool(found[""])


def _rows(lines: list[str], header: _Header, name: str, keep_empty: bool) -> Iterator[tuple[int, list[str]]]:
    """With no times, an empty row that was left out would move all the later ones."""
    width = len(header.names)
    named = max(column for column, title in enumerate(header.names) if title) + 1
    numbered = list(enumerate(lines[header.row :], header.row + 1))
    for row, line in _without_padding(numbered, name) if keep_empty else numbered:
        if _COMMENT.match(line):
            continue
        if not line.strip(" \t;,|\u00a0"):
            yield from [(row, [""] * width)] * keep_empty
            continue
        try:
            cells = _split(line, header.delimiter)
        except csv.Error as error:
            raise InputError(f"{name}, row {row}: {error}.") from None
        if len(cells) > 1 and not any(cells) and not keep_empty:
            continue
        # Only the first columns may go unnamed: a number in a later one is half of a decimal comma.
        if len(cells) < named or any(cells[named:]):
            comma = header.delimiter == "," and len(cells) > width
            raise InputError(
                f"{name}, row {row}: {len(cells)} column{'s' * (len(cells) > 1)}, but the header in row "
                f"{header.row} has {named}.{' Decimal commas need ; between the columns.' * comma}"
            )
        yield row, cells


def _without_padding(lines: list[tuple[int, str]], name: str) -> list[tuple[int, str]]:
    """Blank lines at the end are no rows, nor is one before each row. A spreadsheet writes a gap as one."""
    while lines and not lines[-1][1].strip(" \u00a0"):
        lines.pop()
    if len(lines) > 2 and len(lines) % 2 == 0 and not any(line for _, line in lines[::2]):
        return lines[1::2]
    if blank := [row for row, line in lines if not line.strip(" \u00a0")]:
        rows = "this blank row is" if len(blank) == 1 else f"this and {len(blank) - 1} more blank rows are"
        text = f"{rows} read as a gap, and any at the end are left out. A column t leaves no doubt."
        warnings.warn(f"{name}, row {blank[0]}: {text}", InputWarning, 2)
    return lines


def _plain(cell: str) -> str:
    return _FORTRAN_EXPONENT.sub("e", cell.replace(",", ".").replace("\u2212", "-").replace("\u2013", "-"))


def _numbers(cells: list[list[str]], rows: list[int], titles: list[str], name: str, whole: int) -> np.ndarray:
    """The first `whole` columns may have no gaps."""
    values = []
    marks: dict[str, int] = {}  # the first row with each decimal mark
    for row, entries in zip(rows, cells, strict=True):
        for column, (title, cell) in enumerate(zip(titles, entries, strict=True)):
            if column >= whole and _GAP.fullmatch(cell):
                values.append(np.nan)
                continue
            plain = _plain(cell)
            if not (_NUMBER.fullmatch(plain) and abs(value := float(plain)) < 1e100):
                problem = f"{shorten(cell)!r} is not a finite number" if cell else "the cell is empty"
                raise InputError(f"{name}, row {row}, column {title}: {problem}.")
            if "." in plain:
                marks.setdefault("," if "," in cell else ".", row)
            values.append(value)
        if len(marks) == 2:
            raise InputError(
                f"{name}, row {row}: the numbers have a comma in row {marks[',']} and a point in row "
                f"{marks['.']}. Use one decimal mark, and no separator for thousands."
            )
    return np.array(values).reshape(len(rows), len(titles))


def _refuse_thousands(
    cells: list[list[str]], table: np.ndarray, rows: list[int], titles: list[str], name: str, delimiter: str
) -> None:
    """1,250 and 1.250 can each be 1250, unless some cell such as 0.5 shows that the mark is a decimal one.

    Then they are in doubt if that mark is not the usual one for this delimiter, or if the whole numbers in
    their column are nearer to 1250 than to 1.25 in ratio.
    """
    marked = []
    for i, entries in enumerate(cells):
        for j, cell in enumerate(entries):
            if "." in (plain := _plain(cell)):
                if not _GROUPED.fullmatch(plain):
                    return
                marked.append((i, j))
    whole = np.abs(table)
    for place in marked:
        whole[place] = 0
    sizes = [np.median(column[column > 0]) if (column > 0).any() else 0 for column in whole.T]
    for i, j in marked:
        is_unusual = ("," in cells[i][j]) != (delimiter == ";")
        if is_unusual or (delimiter != "," and sizes[j] > 1000**0.5 * abs(table[i, j])):
            small, large = table[i, j], round(1000 * table[i, j])
            raise InputError(
                f"{name}, row {rows[i]}, column {titles[j]}: {cells[i][j]!r} could be {large} or {small:g}. "
                "Save the numbers with no separator for thousands, or with a fourth decimal."
            )
