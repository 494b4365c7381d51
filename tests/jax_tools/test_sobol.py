import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import norm, qmc

from jaxbdsde.jax_tools import sobol

pytestmark = pytest.mark.usefixtures("inside_a_call")

INDEX = np.arange(1024, dtype=np.uint32)


def test_the_directions_give_scipys_points():
    digits, gray = np.zeros((1024, 300), np.uint32), INDEX ^ (INDEX >> 1)
    for bit, column in enumerate(sobol.directions(300, 10)):
        digits ^= (gray[:, None] >> bit & 1) * column
    points = sum((digits >> bit & 1) / 2 ** (bit + 1) for bit in range(10))
    np.testing.assert_array_equal(points, qmc.Sobol(300, scramble=False).random(1024))


def test_scrambled_points_keep_one_in_each_stratum_however_they_are_split():
    words = sobol.scrambles(np.array([3, 5], np.uint32), 20)
    whole = np.asarray(sobol.normals(words, INDEX, 1024, False, jnp.float32))
    strata = np.sort(norm.cdf(whole), 1) * 1024 - INDEX
    assert strata.min() > -0.05 and strata.max() < 1.05
    np.testing.assert_allclose(
        sobol.normals(words, INDEX[256:512], 1024, True, jnp.float32), whole[:, 256:512], atol=1e-5
    )
