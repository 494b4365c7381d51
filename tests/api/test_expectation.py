import json
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxbdsde as bd
from jaxbdsde.api.expectation import estimated
from tests.common import KEY, heat, tiers
from tests.oracles import laws
from tests.oracles.laws import QUIET, X0

pytestmark = pytest.mark.filterwarnings("error::jaxbdsde.SolveWarning")
slow = pytest.mark.slow


def mean_of(law, seed=0, **options):
    return bd.expectation(law.problem, law.x0, key=jax.random.key(seed), of=law.of, **options)


@pytest.mark.parametrize(
    "name",
    tiers(laws.LAWS, quick=["a square", "a probability"], slow=["two noises that do not commute"]),
)
def test_the_error_holds(name):
    """If it held in 95% of all trials, more than three misses in twenty would come once in sixty seeds."""
    law = laws.LAWS[name]()
    found = [mean_of(law, seed, rtol=0.05) for seed in range(20)]
    ratios = np.array([(each.value - law.mean) / each.error for each in found])
    assert all(each.error <= 0.05 * each.value for each in found)
    assert np.sum(np.abs(ratios) > 1) <= 3 and ratios.std() > 0.15


@slow
@pytest.mark.parametrize(
    "name",
    tiers(
        ["a variance at a long horizon", "a stiff double well", "modes in a square"],
        slow=["a stiff double well"],
    ),
)
def test_harder_relatives(name):
    found = mean_of(law := laws.HARDER[name](), rtol=0.1)
    assert abs(found.value - law.mean) < 1.5 * found.error


@slow
def test_along_paths():
    found = mean_of(law := laws.in_six_dimensions(), rtol=0.2)
    assert abs(found.value - law.mean) < 1.5 * found.error


@pytest.mark.sweep
def test_float64_takes_the_same_samples():
    single = mean_of(laws.square(), rtol=0.05)
    with jax.enable_x64():
        double = mean_of(laws.square(), rtol=0.05)
    assert double.value.dtype == np.float64 and float(double.value) == pytest.approx(
        float(single.value), rel=1e-3
    )


def test_the_samples_grow_as_the_square_of_the_accuracy():
    few, many = (mean_of(laws.square(), rtol=rtol) for rtol in (4e-2, 4e-3))
    assert 50 < sum(many.samples) / sum(few.samples) < 200 and many.steps[:3] == (4, 16, 64)
    assert abs(many.value - laws.square().mean) < 1.5 * many.error


def test_each_component_of_an_array_meets_the_tolerance():
    powers = np.array([[1.0, 2], [0, 3]])
    found = mean_of(laws.square()._replace(of=lambda y: (y / QUIET) ** powers), rtol=0.05)
    assert found.value.shape == found.error.shape == (2, 2) and np.all(found.error <= 0.05 * found.value)
    assert np.all(np.abs(found.value - np.exp(powers * (powers - 1) / 8)) < 1.5 * found.error)


@slow
def test_any_devices_give_the_same_answer():
    one, three = (mean_of(laws.square(), rtol=0.02, devices=jax.devices()[-n:]) for n in (1, 3))
    assert one.samples == three.samples and one.value == pytest.approx(float(three.value), rel=1e-5)


def test_a_budget_that_runs_out_leaves_an_honest_error():
    told = []
    with pytest.warns(bd.SolveWarning, match="raise `max_seconds`"):
        found = mean_of(laws.square(), rtol=1e-4, max_seconds=1e-3, progress=lambda *part: told.append(part))
    assert 1e-2 * found.value < found.error and abs(found.value - laws.square().mean) < 1.5 * found.error
    assert found.status.ok and told[0][0] < told[-1][0] == told[-1][1]


def test_an_event_that_is_too_rare_is_not_called_impossible():
    with pytest.warns(bd.SolveWarning, match="raise `max_seconds`"):
        found = mean_of(law := laws.probability(5.0), rtol=0.1, max_seconds=0.2)
    assert found.value == 0 and law.mean < found.error < 0.05


def test_it_goes_on_from_any_saved_state_to_the_same_answer():
    law, states = laws.square(), []
    options = {"key": KEY, "of": law.of, "rtol": 0.02}
    whole = estimated(law.problem, X0, save=lambda state: states.append(json.dumps(state())), **options)[0]
    assert len(states) > 4
    for saved in [*map(json.loads, states), {"levels": [[0, "another mesh", 5, None]]}, {"levels": 3}]:
        again = estimated(law.problem, X0, saved=saved, **options)[0]
        assert again.samples == whole.samples and again.value == whole.value


def test_without_randomness_only_the_bias_is_left():
    found = mean_of(laws.square(0.0), rtol=1e-3)
    assert abs(found.value - QUIET**2) <= found.error < 1e-3 * QUIET**2 and sum(found.samples) < 2000
    assert mean_of(laws.square()._replace(x0=1.0, of=lambda y: y + 2), rtol=1e-3).value == pytest.approx(2)


@slow
def test_values_that_are_not_finite_fail():
    law = laws.square()._replace(of=lambda y: jnp.log(y - 0.2))
    with pytest.raises(bd.SolveError, match="`of` of it, was not finite"):
        mean_of(law, rtol=0.1)
    assert np.isnan(mean_of(law, rtol=0.1, throw=False).value)


@slow
def test_a_mean_that_rare_paths_decide_warns():
    with warnings.catch_warnings(action="ignore"):
        found = mean_of(laws.square(3.0), rtol=0.01, max_seconds=0.5)
    assert "rare paths" in found.status.message


@pytest.mark.parametrize(
    ("changes", "kind", "text"),
    [
        ({"problem": heat()}, ValueError, "no `noise`"),
        ({"rtol": 0.0}, ValueError, "both zero"),
        ({"of": 2}, TypeError, "`of`"),
        ({"of": lambda y: "text"}, TypeError, "`of` must return a number"),
        ({"x0": bd.Box(0.0, 1.0)}, TypeError, "`x0` must be a point"),
        ({"max_seconds": 0}, ValueError, "`max_seconds`"),
    ],
)
def test_bad_input(changes, kind, text):
    with pytest.raises(kind, match=text):
        bd.expectation(**{"problem": laws.linear(), "x0": X0, "key": KEY, "rtol": 0.1} | changes)


def test_it_cannot_be_transformed():
    with pytest.raises(TypeError, match="cannot run under jit"):
        jax.grad(
            lambda strength: mean_of(laws.square()._replace(problem=laws.linear(strength)), rtol=0.1).value
        )(0.5)
