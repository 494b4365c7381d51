import csv
import errno
import json
import math
import os
import shutil
from pathlib import Path

import filelock
import matplotlib
import pytest

SWEEP = ("run", "my.toml", "--set", "sweep.params.a=[1, 2, 3]", "--json", "--out", "out")


def values(result):
    return [record["y0_runs"] for record in result.results]


def snapshot(folder):
    return {
        file: file.read_bytes() for file in folder.rglob("*") if file.is_file() and file.suffix != ".lock"
    }


@pytest.mark.parametrize("noise", ["noise.file=w.csv", "noise={seed=5, steps=4}"])
def test_the_folder_alone_reproduces_the_run(cli, workplace, noise):
    first = cli(*SWEEP, "--set", noise, "--set", "solver.seed=3")
    saved = json.loads((workplace / "out/results.json").read_text())
    assert saved["results"] == first.results and saved["format"] == 1
    assert saved["versions"]["jax"] and saved["device"]["platform"]
    shutil.move("out", "moved")
    os.remove("my.toml")
    os.remove("w.csv")
    assert values(cli("run", "moved/config.toml", "--json")) == values(first)
    assert values(cli("run", "moved/config.toml", "--json", "--set", "noise.file=noise.csv")) == values(first)
    assert cli("run", "moved/config.toml", "--json", "--out", "moved").results == first.results


def test_csv_and_plots_keep_the_title_as_text(cli, workplace):
    result = cli(*SWEEP)
    with (workplace / "out/results.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert [row["title"] for row in rows] == ["'=1+1 [bold] $x$ costs 5"] * 3
    assert [float(row["y0"]) for row in rows] == [record["y0"] for record in result.results]
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        assert cli("plot", "out", "--format", "svg").out.split() == ["out/sweep.svg", "out/time.svg"]
    assert ">=1+1 [bold] $x$ costs 5</text>" in (workplace / "out/sweep.svg").read_text()


def test_after_a_full_disk_the_same_command_goes_on(cli, workplace, monkeypatch):
    def fsync(descriptor):
        if (workplace / "out/points/00001.json").exists():
            raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fsync)
        stopped = cli(*SWEEP)
    assert stopped.code == 1 and "No space left" in stopped.data["error"] and len(stopped.results) == 1
    resumed = cli(*SWEEP)
    assert (
        resumed.code == 0 and resumed.results[0] == stopped.results[0]
    )  # with its seconds: not solved again
    assert values(resumed) == values(cli(*SWEEP[:-2]))


def test_a_damaged_point_is_solved_again(cli, workplace):
    first = cli(*SWEEP)
    (workplace / "out/points/00002.json").write_text('{"point": 2, "sta')
    (workplace / "out/results.json").write_text("")
    assert cli("plot", "out").code == 2
    assert values(cli(*SWEEP)) == values(first)
    assert len(json.loads((workplace / "out/results.json").read_text())["results"]) == 3


@pytest.mark.slow
def test_a_folder_of_222477c_plots_and_resumes(cli, workplace):
    """Commit 222477c wrote it, with the default method, a gradient and a field."""
    shutil.copytree(Path(__file__).with_name("format-1"), "old")
    stored = json.loads((workplace / "old/results.json").read_text())["results"]
    drawn = cli("plot", "old")
    assert drawn.code == 0 and "field" in drawn.out and all(map(os.path.exists, drawn.out.split()))
    os.remove("old/points/00002.json")
    resumed = cli("run", "old/config.toml", "--json", "--out", "old")
    assert resumed.code == 0 and resumed.results[0] == stored[0]
    assert resumed.results[1].keys() == stored[1].keys()
    assert resumed.results[1]["y0"] == pytest.approx(stored[1]["y0"], rel=1e-3)
    assert resumed.results[1]["gradient"]["sigma"] == pytest.approx(
        -0.3 * math.pi**2 * stored[1]["y0"], rel=1e-3
    )
    assert cli("plot", "old").out == drawn.out + "old/paths-2.png\n"


@pytest.mark.slow
def test_a_folder_of_be3597e_plots_and_resumes(cli, workplace):
    """It has the keys that were added to the format: `error`, a field's exercise region, and its paths."""
    shutil.copytree(Path(__file__).with_name("format-1-be3597e"), "old")
    stored = json.loads((workplace / "old/results.json").read_text())["results"]
    drawn = cli("plot", "old")
    assert drawn.code == 0 and "paths" in drawn.out and all(map(os.path.exists, drawn.out.split()))
    os.remove("old/points/00002.json")
    resumed = cli("run", "old/config.toml", "--json", "--out", "old")
    assert resumed.code == 0 and resumed.results[0] == stored[0]
    assert resumed.results[1].keys() == stored[1].keys()
    assert resumed.results[1]["y0"] == pytest.approx(stored[1]["y0"], abs=stored[1]["error"])
    assert cli("plot", "old").out == drawn.out


def test_other_results_are_replaced_only_when_asked(cli, workplace):
    cli(*SWEEP)
    (workplace / "out/notes.txt").write_text("mine")
    before = snapshot(workplace / "out")
    assert cli(*SWEEP, "--set", "solver.seed=1").code == 2
    (workplace / "w.csv").write_text("dw\n0.5\n0.5\n0.5\n0.5\n")
    refused = cli(*SWEEP)
    assert refused.code == 2 and "--overwrite" in refused.err and snapshot(workplace / "out") == before
    assert cli("run", "my.toml", "--out", "out", "--overwrite").code == 0
    assert os.listdir("out/points") == ["00001.json"] and (workplace / "out/notes.txt").exists()
    assert (workplace / "out/noise.csv").read_text() == (workplace / "w.csv").read_text()


def test_a_users_own_file_is_never_replaced(cli, workplace):
    shutil.copy("my.toml", "config.toml")
    before = snapshot(workplace)
    result = cli("run", "config.toml", "--out", ".", "--overwrite")
    assert result.code == 2 and "config.toml is in the way" in result.err and snapshot(workplace) == before


def test_a_second_command_keeps_out(cli, workplace):
    (workplace / "out").mkdir()
    with filelock.FileLock(workplace / "out/.jaxbdsde.lock"):
        result = cli(*SWEEP)
    assert result.code == 2 and "another jaxbdsde command" in result.err and not snapshot(workplace / "out")


def test_a_table_that_is_held_open_does_not_stop_a_sweep(cli, workplace, monkeypatch):
    replace = Path.replace

    def locked(source, target):
        if target.name == "results.csv":
            raise PermissionError(errno.EACCES, "Permission denied")
        return replace(source, target)

    command = "run", "my.toml", "--out", "out", "--set", "sweep.params.a=[1, 2]"
    with monkeypatch.context() as patch:
        patch.setattr(Path, "replace", locked)
        result = cli(*command)
    assert result.code == 0 and result.err.count("A spreadsheet may hold it open") == 1
    assert len(json.loads((workplace / "out/results.json").read_text())["results"]) == 2
    assert "spreadsheet" not in cli(*command).err
    assert (workplace / "out/results.csv").read_text().count("\n") == 3


@pytest.mark.parametrize(
    ("title", "start"), [("Plain", b"title,"), ("\u03c3 caf\u00e9", b"\xef\xbb\xbftitle,")]
)
def test_excel_is_told_of_utf_8_where_it_matters(cli, workplace, title, start):
    cli("run", "my.toml", "--out", "out", "--set", f"title={title}")
    content = (workplace / "out/results.csv").read_bytes()
    assert content.startswith(start) and title.encode() in content


def test_float64_says_how_to_keep_a_seeded_path(cli):
    seeded = (
        "run",
        "my.toml",
        "--json",
        "--set",
        "noise.seed=3",
        "--set",
        "noise.steps=4",
        "--set",
        "params.a=0",
    )
    single, double = cli(*seeded, "--out", "out"), cli(*seeded, "--float64")
    assert not single.data["warnings"] and "--set noise.file=DIR/noise.csv" in double.err
    kept = cli(
        "run", "my.toml", "--json", "--float64", "--set", "params.a=0", "--set", "noise.file=out/noise.csv"
    )
    assert (
        kept.results[0]["y0"] == pytest.approx(single.results[0]["y0"], rel=1e-5)
        and "float64" not in kept.err
    )
    assert double.results[0]["y0"] != pytest.approx(single.results[0]["y0"], rel=1e-2)
