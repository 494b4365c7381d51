import contextlib
import gzip
import io
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxbdsde.cli import limits
from jaxbdsde.cli.errors import InputError, InputWarning
from jaxbdsde.cli.noise.file import parse_noise
from jaxbdsde.cli.text import read_bytes

CLEAN = "t,w\n0,0\n0.25,0.5\n0.5,-0.125\n0.75,0.25\n1,0.75\n"
DW = [0.5, -0.625, 0.375, 0.5]
ROWS = CLEAN.splitlines()


def read(content, shape=(), name="w.csv", horizon=1.0, samples=None):
    content = content.encode() if isinstance(content, str) else content
    return parse_noise(content, name).increments(horizon, shape, samples)


def npy(array):
    buffer = io.BytesIO()
    np.save(buffer, array)
    return buffer.getvalue()


FORMS = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.encode("utf-16"),
    "UTF-16 without a mark": CLEAN.encode("utf-16-be"),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "Excel's sep line": "sep=;\n" + CLEAN.replace(",", ";"),
    "tabs": CLEAN.replace(",", "\t"),
    "aligned with spaces": CLEAN.replace(",", "    "),
    "quoted": "\n".join('"' + row.replace(",", '","').replace(".", ",") + '"' for row in ROWS),
    "title": "A path of W, seed 3\n\n" + CLEAN,
    "title in a code page": ("Température,\n" + CLEAN).encode("cp1252"),
    "upper case": CLEAN.upper(),
    "units": CLEAN.replace("t,w", "Time (years), W(t)"),
    "a row of units": CLEAN.replace("t,w", "t,w\nyears,-"),
    "numpy's header": "# " + CLEAN.replace(",", " "),
    "blank rows": CLEAN.replace("\n", "\n\n,\n"),
    "trailing commas": CLEAN.replace("\n", ",\n"),
    "pandas index": "\n".join(f"{index},{row}" for index, row in zip(["", *range(5)], ROWS, strict=True)),
    "columns swapped": "\n".join(",".join(row.split(",")[::-1]) for row in ROWS),
    "Unicode minus": CLEAN.replace("-", "\u2212"),
    "levels alone": "w\n0\n0.5\n-0.125\n0.25\n0.75",
    "increments": "dw\n0.5\n-0.625\n0.375\n0.5",
    "increments, decimal commas": "dW\n0,5\n-0,625\n0,375\n0,5",
    "increments at left ends": "t,dw\n0,0.5\n0.25,-0.625\n0.5,0.375\n0.75,0.5",
    "increments at right ends": "t,dw\n0.25,0.5\n0.5,-0.625\n0.75,0.375\n1,0.5",
    "differences from pandas": "t,dw\n0.0,\n0.25,0.5\n0.5,-0.625\n0.75,0.375\n1,0.5",
    "UTF-32": CLEAN.encode("utf-32"),
    "a title in another code page": ("Шум процесса\n" + CLEAN).encode("cp1251"),
    "a Greek delta in UTF-8": "σ = 1\nΔw\n0.5\n-0.625\n0.375\n0.5",  # noqa: RUF001
    "R": '"t" "w"\n' + "\n".join(f'"{i}" {row.replace(",", " ")}' for i, row in enumerate(ROWS[1:], 1)),
    "R, commas": '"t","w"\n' + "\n".join(f'"{7 * i}",{row}' for i, row in enumerate(ROWS[1:], 1)),
    "R, one column": '"dw"\n"a" 0.5\n"b" -0.625\n"c" 0.375\n"d" 0.5\n',
    "R, no quotes": "t\tdw\n1\t0\t0,5\n2\t0,25\t-0,625\n3\t0,5\t0,375\n4\t0,75\t0,5\n",
    "a printed frame": "      dw\n0  0.500\n1 -0.625\n2  0.375\n3  0.500\n",
    "Fortran": "  t  dw\n 0.1-120  0.5D+00\n 0.25D+00 -6.25d-01\n 0.5D+00 0.375Q0\n 0.75D+00 .5D0\n",
    "npy": npy(np.float32(DW)),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("form", FORMS)
def test_every_ordinary_form_gives_the_same_path(form):
    assert read(FORMS[form]).tolist() == DW


def test_noises_are_ordered_by_their_numbers():
    assert read("w2,t,w1\n0,0,0\n-1,1,1.5", shape=(2,)).tolist() == [[1.5, -1]]


@pytest.mark.parametrize("text", ["t,w\n0,0\n1,1.250", "t;w\n0;0\n1;1,250", 't,w\n"0,0",0\n1,"1,250"'])
def test_three_decimals_are_no_thousands_where_the_file_leaves_no_doubt(text):
    assert read(text).tolist() == [1.25]


def test_rounded_times_are_even():
    assert read("t,w\n0,0\n0.333,0.5\n0.667,0\n1,0.5").tolist() == [0.5, -0.5, 0.5]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("0.5\n-0.6\n", "row 1: there is no header, so these numbers could be levels or increments"),
        ("t,value\n0,0\n1,1", "row 1: the header 't,value' names no column of noise"),
        ("w\n0.5\n-0.1\n", "row 2: the levels do not start at 0"),
        (CLEAN.replace("0.5,-0.125", "0.5,"), "row 4, column w: the cell is empty"),
        ('dw\n0.5\n""\n0.5', "row 3, column dw: the cell is empty"),
        ("dw\n0.5\n#N/A\n0.5", "row 3, column dw: '#N/A' is not a finite number"),
        (CLEAN.replace("-0.125", "NaN"), "row 4, column w: 'NaN' is not a finite number"),
        (CLEAN.replace("0.5,-0.125\n", ""), "row 4: uneven times"),
        (CLEAN.replace("0.75,0.25", "0.78,0.25"), "row 5: uneven times"),
        (CLEAN.replace("0.75,0.25", "0.5,0.25"), "row 5: the times must increase"),
        (CLEAN.replace("1,0.75\n", ""), "row 5: the path ends at t = 0.75, but the horizon is 1"),
        (CLEAN.replace("0,0\n", ""), "row 2: the path starts at t = 0.25"),
        (CLEAN.replace("-0.125", "-0,125"), "row 4: 3 columns, but the header in row 1 has 2"),
        (CLEAN.replace("0.5,-0.125", "0.5"), "row 4: 1 column, but"),
        ("t;w\n0;0\n0,5;1.250\n1;0,5", "comma in row 3 and a point in row 3"),
        ('t,w\n0,0\n1,"1,250"', "row 3, column w: '1,250' could be 1250 or 1.25"),
        ("dw\n950\n-1,250", "row 3, column dw: '-1,250' could be -1250 or -1.25"),
        ("t;w\n0;0\n1;1.250", "row 3, column w: '1.250' could be 1250 or 1.25"),
        ("t\tdw\n0\t950\n1\t1.250", "'1.250' could be 1250"),
        ("t;dw\n0;950\n1;1,250", "'1,250' could be 1250"),
        ("t,dw\n1,0,5\n2,1,5", "Decimal commas need ;"),
        ("t,w1,w2\n0,0,0\n1,1,1", "row 1: 2 columns of noise, but problem.noise has 1 noise"),
        ("t,w1,w3\n0,0,0\n1,1,1", "row 1: a column is repeated or missing"),
        (CLEAN + CLEAN, "row 7, column t: 't' is not a finite number"),
        ("t,w\n", "no rows"),
        ("", "is empty"),
        (b"PK\x03\x04\x14\0\0\0\x08\0" + bytes(range(256)), "workbook"),
        (gzip.compress(CLEAN.encode(), mtime=0), "archive"),
        (npy([0.5, np.inf]), r"index \[1\]: inf"),
        (npy(np.array([{}])), "not a .npy array of numbers"),
        (npy(DW)[:-3], "not a .npy array of numbers"),
        (npy(np.ones((4, 3))), r"shape \(4, 3\), but problem.noise has 1 noise"),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) else "bytes",
)
def test_what_is_wrong_or_ambiguous_is_named(content, message):
    with pytest.raises(InputError, match=message):
        read(content)


@pytest.mark.parametrize("mistake", [lambda dw: dw * 10, lambda dw: dw / 10, np.cumsum])
def test_increments_of_the_wrong_size_get_a_warning(mistake):
    dw = np.random.default_rng(0).normal(size=100) / 10
    with warnings.catch_warnings(action="error"):
        read(npy(dw))
    with pytest.warns(InputWarning, match=r"far from the sqrt\(h\) = 0.1 "):
        read(npy(mistake(dw)))


def test_samples_are_the_first_axis_of_an_array():
    assert read(npy([DW, DW[::-1]]), samples=2).tolist() == [DW, DW[::-1]]
    with pytest.raises(InputError, match=r"shape \(3, steps\)"):
        read(npy([DW, DW]), samples=3)


def test_a_file_past_the_limit_is_refused(tmp_path):
    with (tmp_path / "w.csv").open("wb") as file:
        file.truncate(limits.NOISE_BYTES + 1)
    with pytest.raises(InputError, match="limit of 64 MiB"):
        read_bytes(tmp_path / "w.csv", limits.NOISE_BYTES)
    with pytest.raises(InputError, match="more than 2,200,000 rows"):
        read("dw\n" + "0\n" * 3_000_000)


@st.composite
def damaged(draw):
    content = draw(
        st.sampled_from([form.encode() if isinstance(form, str) else form for form in FORMS.values()])
    )
    for _ in range(draw(st.integers(1, 3))):
        start = draw(st.integers(0, len(content)))
        patch = draw(
            st.binary(max_size=3) | st.sampled_from([b",", b"\n", b'"', b"e999", b"w1", b"dw", b";", b"#"])
        )
        content = content[:start] + patch + content[start + draw(st.integers(0, 6)) :]
    return content


@settings(max_examples=400, derandomize=True, deadline=None, database=None)
@given(st.binary(max_size=50) | damaged())
def test_any_bytes_give_a_path_or_an_input_error(content):
    with contextlib.suppress(InputError), warnings.catch_warnings(action="ignore"):
        assert np.isfinite(read(content)).all()
