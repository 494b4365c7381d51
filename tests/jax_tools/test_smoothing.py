import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import norm

from jaxbdsde.jax_tools.smoothing import Blur, kink_shapes, smoothed
from jaxbdsde.jax_tools.tracing import trace

pytestmark = pytest.mark.usefixtures("inside_a_call")

AT, WIDTH = 0.2, 0.5
CALL = AT * norm.cdf(AT / WIDTH) + WIDTH * norm.pdf(AT / WIDTH)


@pytest.mark.parametrize(
    ("fn", "mean"),
    [
        (lambda a: jnp.maximum(a, 0), CALL),
        (jax.nn.relu, CALL),
        (lambda a: jnp.minimum(0, a), AT - CALL),
        (jnp.abs, 2 * CALL - AT),
        (lambda a: a > 0, norm.cdf(AT / WIDTH)),
        (lambda a: jnp.where(a <= 0, 1.0, 2.0), 1 + norm.cdf(AT / WIDTH)),
    ],
)
def test_a_smoothed_kink_is_nearly_its_mean_under_noise(fn, mean):
    traced = trace("terminal", lambda x, p: fn(x[0] + x[1]), {"x": (2,)}, None, np.dtype(np.float32))
    x = jnp.array([AT - 0.1, 0.1])
    assert kink_shapes(traced) == [()] and smoothed(traced, x, None)[0] == pytest.approx(float(fn(AT)))
    assert smoothed(traced, x, [Blur(jnp.zeros(()), jnp.full((), WIDTH))])[0] == pytest.approx(
        mean, abs=0.015
    )
