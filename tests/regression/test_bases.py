"""Each basis reproduces the functions that it spans."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.interpolate import BSpline

import jaxbdsde as bd
from jaxbdsde.jax_tools.sample import Sample
from jaxbdsde.regression import cells
from jaxbdsde.regression.base import BasisContext, DesignPoints
from jaxbdsde.regression.splines import AxisSplines

pytestmark = pytest.mark.usefixtures("inside_a_call")

KNOTS = np.array([0, 0.1, 0.25, 0.3, 0.6, 0.8, 1], np.float32)


def project(basis, x, targets, mask=None):
    basis = basis.resolve(BasisContext(x.shape[1], 10, None, np.float32, None))
    mask = np.ones(len(x), bool) if mask is None else mask

    def fit(x, y, mask):
        return basis.span(DesignPoints(x, mask, Sample(len(x), block=512), 0.0, None)).project(y)

    return jax.jit(fit)(x, targets, mask)


@pytest.mark.parametrize("scale", [1e-3, 1e4])
def test_polynomials_at_any_scale_ignoring_masked_points(scale):
    s = np.random.default_rng(0).normal(size=(2048, 2))
    exact, mask = (s[:, :1] ** 3 - 2 * s[:, :1] * s[:, 1:] ** 2 + 5), np.arange(2048) % 7 > 0
    fitted = project(bd.Polynomials(3), scale * (s + 10), np.where(mask[:, None], exact, np.nan), mask)
    np.testing.assert_allclose(fitted[mask], exact[mask], atol=2e-3)


def test_hypercubes_are_means_and_the_outermost_cells_take_what_lies_beyond():
    x, y = np.array([[-5.0], [0.5], [2.5], [9.0], [2.2]]), np.array([[1.0], [3], [10], [20], [99]])
    fitted = project(bd.Hypercubes(edge=1, lower=0, upper=3), x, y, np.arange(5) < 4)
    np.testing.assert_allclose(fitted[:4, 0], [2, 2, 15, 15])


def test_sums_by_cell_stay_accurate_in_float32():
    sums = cells.sum_by_cell(jnp.zeros(2**22, jnp.int32), jnp.full((2**22, 1), 0.1), 2)
    np.testing.assert_allclose(sums[:, 0], [0.1 * 2**22, 0], rtol=2e-5)


def test_on_a_tpu_a_nan_stays_in_its_cell(monkeypatch):
    monkeypatch.setattr(jax.lax, "platform_dependent", lambda *arguments, tpu, **_: tpu(*arguments))
    cell, values = jnp.array([0, 1, 1, 2]), jnp.array([[1.0], [np.nan], [2], [3]])
    sums, back = jax.vjp(lambda values: cells.sum_by_cell(cell, values, 3), values)
    np.testing.assert_array_equal(sums[:, 0], [1, np.nan, 3])
    for by_point in back(sums)[0], cells.look_up(cell, sums):
        np.testing.assert_array_equal(by_point[:, 0], [1, np.nan, np.nan, 3])


def test_a_spline_is_scipys_inside_and_straight_beyond():
    axes = jax.jit(jax.vmap(AxisSplines.on))(np.array([1.0]), np.array([3.0]), KNOTS[None])
    c = np.random.default_rng(0).normal(size=9)
    t = np.concatenate([[-0.3, -0.2, -0.1], KNOTS, [1.2, 1.4, 1.6]])
    x = np.concatenate([np.linspace(1, 3, 41), [4, 5]])
    values = np.asarray(c @ axes.functions(x[:, None])[0])
    np.testing.assert_allclose(values[:41], BSpline(1 + 2 * t, c, 3)(x[:41]), atol=1e-5)
    assert values[42] - values[41] == pytest.approx(values[41] - values[40], abs=1e-4)
