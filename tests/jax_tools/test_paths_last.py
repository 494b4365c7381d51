import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxbdsde.jax_tools.paths_last import each_path

pytestmark = pytest.mark.usefixtures("inside_a_call")

RNG = np.random.default_rng(0)
A, X = RNG.standard_normal((5, 3)).astype(np.float32), RNG.standard_normal((5, 7)).astype(np.float32)
FUNCTIONS = {
    "products": lambda x: (x @ A, A @ x[:3], (x[:, None] * A).T @ x, jnp.outer(x, x) @ jnp.outer(x, x[:2])),
    "a batch of products": lambda x: jnp.einsum("ij,ij->j", A, x[:, None] + A),
    "reductions": lambda x: (jnp.outer(x, x[:2]).sum(0), x.max(), jnp.prod(x), jnp.all(x > -1) * 1.0),
    "shapes": lambda x: (jnp.pad(x[::2], 1), jnp.concatenate([x, A[0]]).reshape(2, 4).T, x[::-1], A[0]),
    "no rule": lambda x: (jnp.sort(x), jnp.cumsum(x), x[jnp.argmax(x)], jax.nn.relu(x), jnp.sin(x)),
    "branches": lambda x: [jax.lax.cond(c, jnp.exp, lambda x: 0 * A[:, 0], x) for c in (True, x[0] > 0)],
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_it_is_vmap_and_so_is_its_derivative(name):
    def both(mapped):
        values, pull_back = jax.vjp(mapped, X)
        return values, pull_back(values)

    ours = jax.jit(lambda: both(lambda x: each_path(FUNCTIONS[name], x)))()
    theirs = jax.jit(lambda: both(jax.vmap(FUNCTIONS[name], -1, -1)))()
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-4, atol=1e-4), ours, theirs)
