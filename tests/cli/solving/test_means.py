"""Modes, `[expectation]`, and a field over many noise paths, from configs."""

import json

import numpy as np
import pytest

from jaxbdsde.cli import load
from jaxbdsde.cli.results.folder import Folder
from tests.oracles import laws

slow = pytest.mark.slow
MOMENTS = ["run", "heat-noise-moments", "--set", "expectation.rtol=0.03"]


@pytest.mark.slow
def test_a_mean_goes_on_after_an_interruption(cli, workplace, monkeypatch):
    whole = cli(*MOMENTS, "--json").results[0]
    mean, known = whole["expectation"], np.array([laws.QUIET, laws.square().mean])
    assert np.all(np.abs(mean["value"] - known) < 1.5 * np.array(mean["error"])) and whole["y0"] is None

    def save_and_stop(*arguments, save=Folder.save_state):
        save(*arguments)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(Folder, "save_state", save_and_stop)
        patch.setattr("jaxbdsde.cli.system.process.abandon", lambda: None)
        assert cli(*MOMENTS, "--out", "out").code == 130
    resumed = cli(*MOMENTS, "--out", "out")
    assert "goes on from its saved samples" in resumed.err and "mean over W" in resumed.out
    assert json.loads((workplace / "out/results.json").read_text())["results"][0]["expectation"] == mean
    assert [file.name for file in (workplace / "out/points").iterdir()] == ["00001.json"]
    assert "expectation.value[1]" in (workplace / "out/results.csv").read_text()
    assert cli("plot", "out").code == 0 and (workplace / "out/expectation.png").exists()


@pytest.mark.sweep
def test_a_sweep_of_means_beside_one_noise_path(cli, workplace):
    changes = ["noise.seed=3", "expectation.of=y > c", "sweep.params.c=[0.2, 0.4]"]
    found = cli(*MOMENTS, *(f"--set={change}" for change in changes), "--json", "--out", "out")
    for record, level in zip(found.results, (0.2, 0.4), strict=True):
        mean = record["expectation"]
        assert abs(mean["value"] - laws.probability(level).mean) < 1.5 * mean["error"] and record["y0"] > 0
    assert cli("plot", "out").code == 0 and (workplace / "out/expectation.png").exists()


@slow
def test_the_mean_and_the_spread_of_a_field(cli, workplace):
    changes = ["noise.seed=0", "noise.samples=50", "noise.batch=16", "solver.steps=40", "field.points=11"]
    record = cli("run", "heat-noise", *(f"--set={c}" for c in changes), "--json", "--out", "out").results[0]
    (line,), t = record["field"]["lines"], np.array(record["field"]["t"])
    later = np.cumsum(np.pad(load("heat-noise", changes).dw, ((0, 0), (0, 1)))[:, ::-1], 1)[:, ::-1]
    u = np.exp(later / 2 - (1 + np.pi**2) / 8 * (1 - t))[..., None] * np.sin(np.pi * np.array(line["x"]))
    np.testing.assert_allclose([line["u"], line["std"]], [u.mean(0), u.std(0, ddof=1)], atol=1e-3)
    assert np.shape(record["field"]["paths"]["x"]) == (8, 41, 1) and cli("plot", "out").code == 0
    assert (workplace / "out/field.png").exists() and (workplace / "out/paths.png").exists()


def test_modes_in_formulas():
    case = load("space-time-noise", ["params.length=0.3"])
    g = [case.problem.noise(0.0, x, 0.0, 0.0, case.problem.params) for x in (0.2, 0.5)]
    assert case.dw_shape == (400, 12) and g[0] @ g[1] == pytest.approx(0.09 * np.exp(-0.5), rel=1e-4)
    assert load("transport-noise").problem.stratonovich


def test_another_noise_path_keeps_only_the_reference_of_the_mean():
    assert load("heat-noise-moments", ["noise.seed=1"]).reference.expectation is not None
    assert load("heat-noise-moments", ["expectation.of=y"]).reference.expectation is None
    assert load("heat-noise", ["noise.seed=1"]).reference is None


@pytest.mark.parametrize(
    ("name", "change", "text"),
    [
        ("heat-noise-moments", "expectation.rtol=0", "expectation.rtol: give a positive"),
        ("heat-noise-moments", "expectation.of=x", "'x' cannot be used here"),
        ("heat-noise-moments", "field.points=8", "Give noise.seed or noise.file too"),
        ("heat-noise-moments", "problem.noise=", "the problem has no noise term"),
        ("heat-noise-moments", "noise.samples=8", "give either file or seed"),
        ("heat-noise", "problem.noise=modes", "give noise.modes"),
        ("heat-noise", "noise.modes=4", "no formula uses them"),
        ("heat-noise", "noise.covariance=1", "give noise.modes too"),
        ("space-time-noise", "noise.covariance=abs(x - x2) < 0.3", "not positive semidefinite"),
        ("space-time-noise", "domain.upper=inf", "noise.upper: the modes need a finite bound"),
        ("space-time-noise", "params.x2=1", "formulas have a variable x2"),
        ("space-time-noise", "solver.gradient=true", "no derivative in length"),
    ],
)
def test_bad_input(cli, name, change, text):
    found = cli("run", name, "--set", change)
    assert found.code == 2 and text in found.err
