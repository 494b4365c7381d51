"""Reductions on many rows, which jaxlib 0.10.2 gets wrong on a CPU if they are left to it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxbdsde.jax_tools.compilation import Work, tuned_jit
from jaxbdsde.jax_tools.products import with_isolated_products

RNG = np.random.default_rng(0)
MATRIX, ROWS = (RNG.standard_normal(shape).astype(np.float32) for shape in [(3, 3), (40_001, 3)])
FORMS = {
    "sum": lambda v, xp: xp.sum((MATRIX @ v) ** 2),
    "product": lambda v, xp: (MATRIX @ v) @ (MATRIX @ v),
    "extremes": lambda v, xp: xp.max((MATRIX @ v) ** 2) - xp.min(MATRIX * v),
}


@pytest.mark.parametrize("name", FORMS)
def test_they_are_right_in_a_direct_call_and_inside_jit(name):
    fn = tuned_jit(Work.SMALL_ARRAYS)(jax.vmap(lambda v: FORMS[name](v, jnp)))
    exact = [FORMS[name](v, np) for v in ROWS[::97]]
    for found in fn(ROWS), jax.jit(fn)(ROWS):
        np.testing.assert_allclose(found[::97], exact, rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("axis", [0, 1, 2])
def test_their_derivatives_and_batches_are_jaxs(axis):
    def fn(a):
        return jnp.sum(jnp.sin(a.max(0)) * a.sum(0)) + a.min(1) @ a.sum(1)

    values = RNG.integers(0, 3, (3, 4, 5)).astype(np.float32)  # With ties.
    ours, theirs = (
        jax.jit(jax.vmap(jax.value_and_grad(f), axis))(values) for f in (with_isolated_products(fn), fn)
    )
    for a, b in zip(ours, theirs, strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-5, atol=1e-5)


def test_a_sum_of_seven_axes_that_reverse_mode_adds():
    """It would end the process."""
    a, b = RNG.standard_normal((2, 3, 1, 2, 2, 8, 8, 8)).astype(np.float32)
    slope = jax.jit(jax.grad(lambda c, a, b: jnp.sum(c * a * b)))(a[:, :, :, :1], a, b)
    np.testing.assert_allclose(slope, np.sum(a * b, 3, keepdims=True), atol=1e-5)
