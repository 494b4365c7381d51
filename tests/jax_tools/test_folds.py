import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxbdsde.jax_tools.folds import product
from jaxbdsde.jax_tools.paths_last import each_path


@pytest.mark.parametrize("rows", [2, 7, 16, 139])
def test_they_are_the_plain_reductions_with_their_derivatives(rows):
    x = np.random.default_rng(rows).uniform(0.9, 1.1, (3, rows, 6)).astype(np.float32)

    def both(mapped):
        values, pull_back = jax.vjp(mapped, x)
        return values, pull_back(values)

    ours = jax.jit(lambda: both(lambda x: each_path(lambda x: (x.max(1), x.min(1), product(x)), x)))()
    theirs = jax.jit(lambda: both(lambda x: (x.max(1), x.min(1), jnp.prod(x, 1))))()
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-5), ours, theirs)


def test_a_nan_stays_and_a_zero_gives_none():
    x = np.ones((20, 2), np.float32)
    x[11] = np.nan, 0
    found = jax.jit(lambda x: each_path(lambda x: (x.max(), product(x), jax.grad(product)(x)), x))(x)
    np.testing.assert_array_equal(found[:2], [[np.nan, 1], [np.nan, 0]])
    assert np.isfinite(found[2][:, 1]).all()
