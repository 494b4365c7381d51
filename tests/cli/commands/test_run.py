import math

import jax
import numpy as np
import pytest

import jaxbdsde as bd
from jaxbdsde.cli import load
from jaxbdsde.cli.commands import check
from jaxbdsde.cli.results.tables import digits
from jaxbdsde.methods.matoussi_sabbagh import solver


def sets(*overrides):
    return [arg for override in overrides for arg in ("--set", override)]


def test_a_run_gives_the_known_value_and_the_numbers_of_the_library(cli):
    result = cli("run", "my.toml", "--json", *sets("solver.seed=7", "reference.y0=6.375"))
    (record,) = result.results
    assert result.code == 0 and result.data["format"] == 1 and not result.err
    assert abs(record["y0"] - 6.375) < 4 * record["stderr"]
    assert record["stderr"] == pytest.approx(3 / math.sqrt(256 * 16), rel=0.6)  # 3 sd of 16 runs
    assert record["reference"]["difference"] == pytest.approx(record["y0"] - 6.375)
    assert record["settings"].items() >= {"steps": 4, "paths": 256, "runs": 16, "dtype": "float32"}.items()
    case = load("my.toml")
    same = {"devices": jax.devices()[:1], "progress": lambda done, total: None}  # spares a compilation
    solution = bd.solve(case.problem, case.x0, key=jax.random.key(7), dw=case.dw, **case.options, **same)
    assert record["y0"] == pytest.approx(float(solution.y0), rel=1e-6)


def test_the_table_has_a_row_for_each_point_under_a_plain_title(cli):
    args = ["run", "my.toml", *sets("sweep.params.a=[1, 30]")]
    result = cli(*args)
    lines = result.out.splitlines()
    assert lines[0] == "=1+1 [bold] $x$ costs 5" and "\x1b" not in result.out and not result.err
    for line, record in zip(lines[-2:], cli(*args, "--json").results, strict=True):
        assert line.split()[:2] == [str(record["sweep"]["params.a"]), digits(record["y0"], record["stderr"])]


@pytest.mark.parametrize("basis", [[], pytest.param(["solver.degree=2"], marks=pytest.mark.slow)])
def test_a_sweep_over_paths_compiles_once_and_gives_the_numbers_of_single_runs(cli, basis, monkeypatch):
    traces, macro_run = [], solver._macro_run
    monkeypatch.setattr(solver, "_macro_run", lambda *a: traces.append(a[1].sample.size) or macro_run(*a))
    changes = sets(*basis, "problem.terminal=a * x^2")
    few = cli("run", "my.toml", "--json", *changes, *sets("sweep.solver.paths=[40, 300, 700]")).results[0]
    assert traces == [700] and few["settings"]["paths"] == 40
    (alone,) = cli("run", "my.toml", "--json", *changes, *sets("solver.paths=40")).results
    for name in "y0", "z0", "stderr", "mean_y":
        assert few[name] == pytest.approx(alone[name], rel=1e-4)


def test_a_failed_point_exits_with_1_and_spares_the_others(cli):
    result = cli("run", "my.toml", "--json", *sets("sweep.params.a=[inf, 3]"))
    failed, good = result.results
    assert result.code == 1 and "at params.a = inf: the solve failed: a non-finite value" in result.err
    assert (failed["status"], failed["y0"], good["status"]) == ("failed", None, "ok")


@pytest.mark.slow
def test_the_gradient_counts_params_in_x0_and_in_the_horizon(cli):
    # u = (x^2 + T) a + c W_T at x = 2 s
    changes = sets("problem.terminal=a * x^2", "problem.x0=2 * s", "problem.horizon=T", "params.s=0.5")
    changes += sets("params.T=1", "solver.method=bridge-milstein", "solver.degree=2", "solver.check=false")
    (record,) = cli("run", "my.toml", "--json", "--gradient", *changes).results
    exact = {"a": 2, "c": 0.75, "s": 12, "T": 3, "x0": 6}
    assert record["gradient"].keys() == exact.keys()
    for name, value in exact.items():
        stderr = record["gradient_stderr"][name]
        assert stderr < 0.02 * value and abs(record["gradient"][name] - value) < 4 * stderr + 1e-4 * value


@pytest.mark.slow
def test_a_derivative_on_a_mesh_is_shown_with_no_standard_error(cli, workplace):
    (workplace / "mesh.toml").write_text(
        '[problem]\nhorizon = 1\nx0 = 1\ndiffusion = "1"\nterminal = "x^2"\n'
    )
    *_, head, _, row = cli("run", "mesh.toml", "--gradient").out.splitlines()
    assert head.split()[-1] == "value" and float(row.split()[-1]) == pytest.approx(2, rel=1e-3)


def test_samples_report_the_law_of_y0_over_the_noise(cli, workplace):
    changes = sets("noise.seed=1", "noise.steps=4", "noise.samples=7", "noise.batch=4", "params.c=2")
    (record,) = cli("run", "my.toml", "--json", "--out", "out", *changes).results
    samples, w = record["samples"], np.load(workplace / "out/noise.npy").sum(axis=1)
    # Every sample has the same forward paths, and so the same sampling error.
    shared = np.mean(samples["y0"] - (6 + 2 * w))
    assert len(set(w)) == 7 and abs(shared) < 4 * samples["stderr"][0]
    np.testing.assert_allclose(samples["y0"], 6 + 2 * w + shared, atol=1e-4)
    assert samples["std"] == pytest.approx(2 * w.std(ddof=1), rel=1e-4)
    assert samples["quantiles"]["0.5"] == pytest.approx(6 + 2 * np.median(w) + shared, abs=1e-4)
    assert record["stderr"] == pytest.approx(
        math.hypot(samples["std"] / 7**0.5, samples["stderr"][0]), rel=1e-3
    )
    assert "out/samples.png" in cli("plot", "out").out


@pytest.mark.slow
def test_a_forward_problem_and_its_field_are_in_forward_time(cli):
    # u(t, x) = a x[0] - x[1] + t + c W_t
    changes = sets(
        "problem.initial=a * x[0] - x[1]", "problem.driver=1", "problem.x0=[2, 1]", "solver.degree=1"
    )
    changes += sets("solver.method=bridge-milstein", "field={lower=0, upper=4, points=3, times=5}")
    changes += sets("solver.check=false")
    (record,) = cli("run", "my.toml", "--json", "--out", "out", *changes).results
    assert abs(record["y0"] - 6.375) < 4 * record["stderr"] + 1e-3
    growth = np.linspace(0, 1, 5) + 0.5 * np.array([0, 0.5, -0.125, 0.25, 0.75])
    x = np.array([0, 2, 4])
    exact = [growth[:, None] + 3 * x - 1, growth[:, None] + 6 - x, growth[-1] + 3 * x[:, None] - x]
    for values, u in zip([*record["field"]["lines"], record["field"]["plane"]], exact, strict=True):
        assert np.all(np.abs(values["u"] - u) < 4 * np.array(values["stderr"]) + 1e-3)
    assert "out/field.png" in cli("plot", "out").out


def test_rtol_solves_to_a_tolerance(cli):
    changes = sets("solver.rtol=0.05", "solver.method=bridge-milstein", "solver.degree=1")
    result = cli("run", "my.toml", "--json", *changes)
    (record,) = result.results
    assert abs(record["y0"] - 6.375) <= record["error"] <= 0.05 * record["y0"] and not result.err


@pytest.mark.slow
def test_after_rtol_the_gradient_and_the_field_have_the_refined_mesh(cli):
    changes = sets(
        "problem.terminal=a * cos(9 * x)", "problem.x0=0", "problem.diffusion=0.15", "solver.rtol=1e-2"
    )
    changes += sets(
        "solver.method=bridge-milstein", "solver.knots=5", "solver.gradient=a", "problem.noise=0 * c"
    )
    (record,) = cli(
        "run", "my.toml", "--json", *changes, *sets("field={lower=-1, upper=1, points=3, times=2}")
    ).results
    exact, line = math.exp(-((9 * 0.15) ** 2) / 2), record["field"]["lines"][0]
    assert record["gradient"]["a"] == pytest.approx(exact, rel=1e-2) and not record["warnings"]
    assert abs(line["u"][0][1] - 3 * exact) <= line["error"][0][1] < 0.03


def test_float64_is_used_and_recorded(cli, workplace):
    (record,) = cli("run", "my.toml", "--json", "--float64", "--out", "out").results
    assert abs(record["y0"] - 6.375) < 4 * record["stderr"] and record["y0"] != float(
        np.float32(record["y0"])
    )
    assert "float64 = true" in (workplace / "out/config.toml").read_text()


@pytest.mark.parametrize(("value", "code"), [(6.375, 0), (7.5, 1)])
def test_check_passes_only_a_right_value(cli, workplace, monkeypatch, value, code):
    with (workplace / "my.toml").open("a") as file:
        file.write(f"[reference]\ny0 = {value}\nrtol = 0.01\n")
    monkeypatch.setattr(check, "CONFIGS", ("my.toml",))
    result = cli("check")
    assert result.code == code and str(jax.devices()[0]) in result.out and "path-steps/s" in result.out
