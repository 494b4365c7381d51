import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxbdsde.jax_tools import linalg
from jaxbdsde.jax_tools.lapack import in_turn
from jaxbdsde.jax_tools.tridiagonal import Factors
from tests.common import largest_lapack_call

pytestmark = pytest.mark.usefixtures("inside_a_call")

RNG = np.random.default_rng(0)


def definite(*shape):
    root = RNG.normal(size=(*shape, shape[-1]))
    return (root @ root.mT / shape[-1] + np.eye(shape[-1])).astype(np.float32)


@pytest.mark.parametrize("n", [7, 150])
def test_the_inverse_without_pivots(n):
    skew = RNG.normal(size=(n, n)) / n**0.5
    matrix = ((definite(n) + skew - skew.T) * np.logspace(-3, 3, n)[:, None]).astype(np.float32)
    np.testing.assert_allclose(jax.jit(linalg.definite_inverse)(matrix) @ matrix, np.eye(n), atol=1e-4)


def test_a_block_tridiagonal_system():
    block = np.arange(12) // 3
    matrix = np.where(np.abs(block[:, None] - block) <= 1, RNG.normal(size=(12, 12)) + 6 * np.eye(12), 0)
    padded = np.pad(matrix, ((0, 0), (3, 3))).reshape(4, 3, 6, 3)
    blocks = np.stack([padded[i, :, i : i + 3].swapaxes(0, 1) for i in range(4)]).astype(np.float32)
    right = RNG.normal(size=(2, 12)).astype(np.float32)
    np.testing.assert_allclose(jax.jit(lambda: Factors.of(blocks).solve(right))() @ matrix, right, atol=1e-5)


def test_batches_of_factorisations_and_their_derivatives_go_in_small_calls():
    def several(a):
        root, (values, vectors) = jnp.linalg.cholesky(a), jnp.linalg.eigh(a)
        return jnp.sum(jnp.linalg.solve(a, root) ** 2) + jnp.sum((vectors * values**0.5) @ vectors.T)

    matrices = definite(5, 61, 4)
    ours, theirs = (jax.jit(jax.vmap(jax.vmap(jax.grad(fn)))) for fn in (in_turn(several), several))
    np.testing.assert_allclose(ours(matrices), theirs(matrices), atol=1e-4)
    sizes = [largest_lapack_call(fn.lower(matrices).as_text()) for fn in (ours, theirs)]
    assert sizes[0] <= 4096 < sizes[1]
