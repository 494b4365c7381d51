import jax
import numpy as np
import pytest
from scipy.interpolate import BSpline

from jaxbdsde.regression.b_splines import BSplines

pytestmark = pytest.mark.usefixtures("inside_a_call")


def test_against_scipy_on_uneven_knots():
    knots = np.array([-1, -0.9, 0, 0.3, 2, 2.5], np.float32)
    x = np.linspace(-1.1, 2.6, 40, dtype=np.float32)
    exact = BSpline(np.pad(knots, 3, "edge"), np.eye(8), 3)

    @jax.jit
    def ours():
        splines = BSplines.on(knots[None])
        return splines.at(x[None], 2)[0], splines.integrals()[0]

    (values, slopes), integrals = ours()
    np.testing.assert_allclose(values, exact(x), atol=1e-5)
    np.testing.assert_allclose(slopes, exact(x, 1), atol=1e-4, rtol=1e-5)
    np.testing.assert_allclose(integrals, exact.integrate(-1, 2.5), rtol=1e-5)
