"""Solves with modes, and with Stratonovich's integral."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxbdsde as bd
from jaxbdsde.regression.adaptive import Adaptive
from tests.common import KEY, heat, noise, tiers
from tests.oracles import laws
from tests.oracles.laws import QUIET, X0

pytestmark = pytest.mark.filterwarnings("ignore:`error` is above 1%")
slow = pytest.mark.slow
LINE = bd.Box(0.0, 1.0)


@pytest.mark.parametrize("count", tiers([16, 256], quick=[1]))
def test_white_noise_gives_the_mean_of_the_mild_solution(count):
    for seed in range(3):
        dw = noise(320, shape=(count,), seed=seed)
        found = bd.solve(laws.additive(count), X0, key=KEY, dw=dw)
        assert abs(found.y0 - laws.mild_solution(dw)) < 5e-4 and found.settings.basis == "Splines(49)"


def test_the_trace_does_not_grow_with_the_modes():
    def operations(count):
        modes = bd.Modes(LINE, count)
        problem = heat(noise=lambda t, x, y, z, p: jnp.sin(y) * modes(x))
        traced = jax.make_jaxpr(lambda dw: bd.solve(problem, X0, key=KEY, dw=dw))(np.zeros((40, count)))
        return str(traced).count(" = ")

    assert operations(256) <= operations(1)


@slow
@pytest.mark.parametrize("stratonovich", tiers([False, True], slow=[1]))
def test_a_product_with_modes_gives_what_any_other_form_does(stratonovich):
    """With its gradient. The second form hides the product, so it takes the general step."""
    modes, dw = bd.Modes(LINE, 4, lambda x, x2: jnp.exp(-4 * (x - x2) ** 2)), noise(320, shape=(4,))

    def y0(strength, form):
        problem = heat(noise=form, params=strength, stratonovich=stratonovich)
        return bd.solve(problem, X0, key=KEY, dw=dw).y0

    forms = (
        lambda t, x, y, z, p: p * jnp.sin(y) * modes(x),
        lambda t, x, y, z, p: jnp.outer(modes(x), p * jnp.sin(y))[:, 0] + 0 * y,
    )
    np.testing.assert_allclose(*(jax.value_and_grad(y0)(0.7, form) for form in forms), rtol=3e-3)


@pytest.mark.parametrize("forward", tiers([False, True], quick=[0]))
def test_stratonovichs_noise_that_is_linear_in_y(forward):
    dw, plain = noise(320), heat()
    keywords = {"horizon": 1.0, "diffusion": plain.diffusion, "domain": LINE, "stratonovich": True}
    keywords |= {
        "noise": lambda t, x, y, z, p: 2 * t * y,
        "initial" if forward else "terminal": plain.terminal,
    }
    found = bd.solve((bd.Problem.forward if forward else bd.Problem)(**keywords), X0, key=KEY, dw=dw)
    assert found.y0 == pytest.approx(QUIET * np.exp((2 * np.arange(320) + 1) / 320 @ dw), rel=1e-4)


@pytest.mark.parametrize(
    ("strength", "build"),
    tiers([(1.5, bd.Problem), *((c, bd.Problem.forward) for c in (0.3, 1.0, 5.0))], quick=[0], slow=[1]),
)
@pytest.mark.filterwarnings("error::jaxbdsde.SolveWarning")
def test_transport_at_any_strength(strength, build):
    dw = noise(320, seed=7)  # It strays by two and a half of its spreads.
    found = bd.solve(laws.transport(strength, build), X0, key=KEY, dw=dw)
    assert abs(found.y0 - laws.transported(strength, dw)) < min(5e-4, found.error + 1e-5)


@slow
@pytest.mark.parametrize("d", tiers([2, 6], slow=[1]))
def test_transport_in_more_dimensions(d, float64):
    dw, method = noise(80, seed=3), bd.BridgeMilstein(None if d == 2 else Adaptive())
    found = bd.solve(laws.transport(1.2, d=d), np.full(d, X0 / d**0.5), key=KEY, dw=dw, method=method)
    assert abs(found.y0 - laws.transported(1.2, dw)) < 2e-3


def test_the_papers_method_refuses_stratonovichs_integral():
    with pytest.raises(ValueError, match="does not implement `stratonovich`"):
        bd.solve(laws.linear(stratonovich=True), X0, key=KEY, dw=noise(4), method=bd.MatoussiSabbagh())
