import numpy as np
import pytest

from jaxbdsde.cli.solving import batches
from tests.oracles.closed_forms import knock_out

STRIKES = [90, 95, 100, 105, 110, 115, 120]


def exact(strike, sigma=0.25):
    terms = {"rate": 0.08, "dividend": 0.04, "horizon": 0.5, "rebate": 3.0}
    return knock_out(spot=100.0, strike=strike, barrier=95.0, sigma=sigma, **terms)


@pytest.fixture
def found_together(monkeypatch):
    """For each batch, whether it settled each of its points."""
    found, solve = [], batches.solve_together

    def recorded(*arguments):
        solved = solve(*arguments)
        found.append([point is not None for point in solved])
        return solved

    monkeypatch.setattr(batches, "solve_together", recorded)
    return found


@pytest.mark.slow
def test_a_sweep_over_params_compiles_once_and_runs_in_batches(
    cli, found_together, compilations, monkeypatch
):
    monkeypatch.setitem(batches._MOST, True, 4)
    results = cli("run", "down-and-out", "--json", "--set", f"sweep.params.K={STRIKES}").results
    np.testing.assert_allclose([record["y0"] for record in results], [*map(exact, STRIKES)], rtol=5e-5)
    assert found_together == [[True] * 4, [True] * 3]
    compilations.clear()
    assert (
        cli("run", "down-and-out", "--set", "sweep.params.K=[91, 92, 93, 94]").code == 0 and not compilations
    )


@pytest.mark.slow
def test_a_batch_gives_gradients(cli, found_together):
    sweep = ["--set", f"sweep.params.K={STRIKES}", "--set", "solver.gradient=sigma"]
    vegas = [record["gradient"]["sigma"] for record in cli("run", "down-and-out", "--json", *sweep).results]
    np.testing.assert_allclose(
        vegas, [(exact(k, 0.2501) - exact(k, 0.2499)) / 2e-4 for k in STRIKES], atol=2e-3
    )
    assert found_together == [[True] * 7]


@pytest.mark.slow
def test_a_point_that_needs_a_finer_mesh_gets_it(cli, found_together, workplace):
    (workplace / "waves.toml").write_text(
        'problem = {horizon = 1.0, x0 = 0.0, diffusion = "1", terminal = "exp(a * x)"}\n'
        'sweep = {"params.a" = [0.1, 0.2, 0.3, 3.5]}\n'
    )
    results = cli("run", "waves.toml", "--json").results
    assert found_together == [[True, True, True, False]]
    assert results[-1]["y0"] == pytest.approx(np.exp(3.5**2 / 2), rel=2e-3)
