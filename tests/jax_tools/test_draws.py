import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.random import threefry_2x32
from scipy import stats

import jaxbdsde as bd
from jaxbdsde.jax_tools import draws

pytestmark = pytest.mark.usefixtures("inside_a_call")

KEY = jnp.array([12345, 678], jnp.uint32)
INDEX = jnp.arange(100_000, dtype=jnp.uint32)


def test_threefry_is_the_cipher_of_jax():
    counters = INDEX[:64] * 40503
    ours = jnp.concatenate(draws.threefry(KEY, counters[:32], counters[32:]))
    np.testing.assert_array_equal(ours, threefry_2x32(KEY, counters))


def test_normals_are_normal_and_unrelated_between_steps_uses_and_runs():
    keys = [KEY, draws.key_for(KEY, draws.Use.PATHS, 1), draws.key_for(KEY, draws.Use.RESIDUALS)]
    keys.append(draws.run_key(KEY, jnp.int32(1)))
    columns = np.hstack([draws.normals(key, INDEX, 2, jnp.float32) for key in keys])
    assert stats.kstest(columns.ravel(), "norm").pvalue > 1e-3
    for values in columns, columns**2:
        assert np.abs(np.corrcoef(values.T) - np.eye(8)).max() < 4.5 / len(INDEX) ** 0.5


def test_lattice_pairs_integrate_far_better_than_random_ones():
    xi = np.asarray(draws.lattice(KEY, 0 * INDEX[:4096], INDEX[:4096], 4096, 2, jnp.float32))
    np.testing.assert_allclose(xi.T @ xi / 4096, np.eye(2), atol=0.3 * (2 / 4096) ** 0.5)


def test_sample_noise_has_the_variance_of_its_step():
    dw = bd.sample_noise(jax.random.key(0), horizon=2.0, steps=10_000, shape=(2,))
    np.testing.assert_allclose((dw**2).sum(0), [2, 2], atol=4 * 2 * (2 / 10_000) ** 0.5)


def test_the_polynomial_quantiles_are_the_normal_ones():
    leading = np.concatenate([np.arange(0, 2**24, 61), [2**24 - 1]])
    found = np.asarray(draws.as_normals((leading << 8).astype(np.uint32), jnp.float32), float)
    exact = stats.norm.ppf((leading + 0.5) / 2**24)
    assert np.abs(found - exact)[np.abs(exact) < 4].max() < 1.5e-4 and np.abs(found - exact).max() < 1e-3
    assert np.mean(found**2) == pytest.approx(np.mean(exact**2), abs=1e-5)


def test_streams_are_unrelated_between_paths_steps_coordinates_and_runs():
    def block(run):
        words = draws.path_words(draws.run_key(KEY, jnp.int32(run)), INDEX[:4096])
        one = jax.vmap(lambda words, n: draws.stream(words, n, 8, jnp.float32), (None, 0))
        return np.asarray(jax.vmap(one, (0, None))(words, jnp.arange(8)), float).reshape(4096, 64)

    xi = np.hstack([block(0), block(1)])
    xi = np.hstack([xi, np.roll(xi, 1, 0)])
    for values in xi, xi**2:
        scores = (np.corrcoef(values.T) - np.eye(256)) * 4096**0.5
        assert np.abs(scores).max() < 5.5 and scores.std() == pytest.approx(1, abs=0.03)
