import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxbdsde as bd
from tests.common import tiers
from tests.oracles import filters

pytestmark = pytest.mark.filterwarnings("error::jaxbdsde.SolveWarning")

# Two sensors with correlated noise: what is left in a partial gap has the marginal law, not the conditional.
GAINS, NOISE = np.array([1.0, -0.5]), np.array([[0.4, 0.0], [0.35, 0.2]])
WHOLE = filters.simulate(lambda x: -x, 0.8, lambda x: GAINS * x, NOISE, 0.5, 2.0, 400, seed=1)[1]
SEEN = np.random.default_rng(0).random(WHOLE.shape) > 0.3
SEEN[:10] = SEEN[150:250] = SEEN[300:, 0] = False
DY = np.where(SEEN, WHOLE, np.nan)


def filtered(k=1.0, dy=DY, observed=SEEN, **options):
    return bd.solve_filter(
        horizon=2.0,
        drift=lambda t, x, p: -p * x,
        diffusion=lambda t, x, p: 0.8,
        observation=lambda t, x, p: GAINS * x,
        observation_noise=NOISE,
        initial=lambda x, p: jnp.exp(-((x - 0.5) ** 2) / 0.72),
        dy=dy,
        observed=observed,
        region=bd.Box(-4.0, 4.0),
        params=k,
        **options,
    )


def kalman(k=1.0, dy=DY):
    return filters.kalman_bucy(-k, 0.8, GAINS[:, None], NOISE, 0.5, 0.36, dy, 2.0)


@pytest.mark.parametrize(
    ("options", "x64"),
    tiers(
        [
            ({}, False),
            ({}, True),
            ({"steps": 200}, False),
            ({"steps": 800}, False),
            ({"basis": bd.Polynomials(2)}, False),
        ],
        quick=[0],
        slow=[1, 2],
    ),
)
def test_whole_and_partial_gaps_against_kalman(options, x64):
    with jax.enable_x64(x64):
        found, exact = filtered(**options), kalman()
    ours, theirs = (slice(None, None, len(a.mean) // 200) for a in (found, exact))
    errors = filters.moment_errors(
        found.mean[ours], found.variance[ours], exact.mean[theirs, 0], exact.covariance[theirs, 0, 0]
    )
    assert errors[0] < 0.03 and errors[1] < 0.03
    assert float(found.log_likelihood) == pytest.approx(exact.log_likelihood, abs=0.1)


def test_with_nothing_observed_it_is_the_law_of_the_signal():
    found = filtered(dy=np.full_like(DY, np.inf), observed=np.zeros_like(SEEN))
    assert abs(found.log_likelihood) < 2e-3
    np.testing.assert_allclose(found.mean, 0.5 * np.exp(-np.asarray(found.ts)), atol=1e-3)


@pytest.mark.slow
def test_the_gaps_may_be_traced_and_spoil_no_derivative():
    slopes = jax.jit(jax.grad(lambda *a: filtered(*a).log_likelihood, (0, 1)))(1.0, DY, SEEN)
    exact = (kalman(1.001).log_likelihood - kalman(0.999).log_likelihood) / 0.002
    assert float(slopes[0]) == pytest.approx(exact, abs=0.01)
    assert np.isfinite(slopes[1]).all() and not slopes[1][~SEEN].any()


@pytest.mark.parametrize(
    ("observed", "kind", "message"),
    [
        (None, ValueError, r"nan at index \[0, 0\], and \d+ more: for gaps, pass `observed="),
        (np.ones_like(SEEN), ValueError, r"`dy` must be finite, got nan at index \[0, 0\]"),
        (SEEN[:, 0], ValueError, "`observed` must have the shape of `dy`"),
        (SEEN * 1, TypeError, "True and False"),
    ],
)
def test_bad_input_gets_a_short_message(observed, kind, message):
    with pytest.raises(kind, match=message) as caught:
        filtered(observed=observed)
    assert len(str(caught.value)) < 150
