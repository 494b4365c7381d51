import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxbdsde as bd

LINE = bd.Box(0.0, 1.0)


def exponential(x, x2):
    return jnp.exp(-jnp.sqrt(jnp.sum((x - x2) ** 2)) / 0.5)


def sample_of(name):
    points = np.random.default_rng(0).random((1500, 3))
    ball = 2 * points - 1
    return {"line": points[:, 0], "box": points[:, :2] * [1, 2], "ball": ball[(ball**2).sum(1) < 1] + 1}[name]


@pytest.mark.parametrize(
    ("name", "region"),
    [
        ("line", LINE),
        pytest.param("box", bd.Box([0.0, 0.0], [1.0, 2.0]), marks=pytest.mark.slow),
        ("ball", bd.Ball([1.0, 1.0, 1.0], 1.0)),
    ],
)
def test_the_covariance_is_reproduced_but_for_what_is_not_captured(name, region):
    modes, x = bd.Modes(region, 24, exponential), sample_of(name)
    values, known = jax.vmap(modes)(x), jax.vmap(jax.vmap(exponential, (None, 0)), (0, None))(x, x)
    rest = np.asarray(known - values @ values.T)
    assert np.sqrt(np.mean(rest**2)) < 1 - modes.captured < 0.5
    assert np.diag(rest).mean() == pytest.approx(1 - modes.captured, rel=0.05)


def test_those_of_a_brownian_bridge_are_the_sines(float64):
    modes, k, x = bd.Modes(LINE, 8, lambda x, x2: jnp.minimum(x, x2) - x * x2), np.pi * np.arange(1, 9), 0.37
    np.testing.assert_allclose(modes(x), np.sqrt(2) * np.sin(k * x) / k, atol=1e-5)
    assert modes.captured == pytest.approx(6 * np.sum(k**-2), rel=1e-4) and modes(x).dtype == np.float64


def test_white_noise_has_orthonormal_modes():
    x = 1 + 3 * (np.arange(600) + 0.5) / 600
    values = jax.vmap(bd.Modes(bd.Box(1.0, 4.0), 40))(x)
    np.testing.assert_allclose(values.T @ values * 3 / 600, np.eye(40), atol=1e-4)


def test_modes_beyond_the_rank_are_zero_and_the_region_holds_them_still():
    modes = bd.Modes(LINE, 3, lambda x, x2: (1 + x) * (1 + x2))
    np.testing.assert_allclose([modes(0.5), modes(7.0)], [[1.5, 0, 0], [2, 0, 0]], atol=1e-5)
    assert modes.captured == pytest.approx(1)


@pytest.mark.parametrize(
    ("arguments", "kind", "text"),
    [
        ((LINE, 8, lambda x, x2: jnp.where(abs(x - x2) < 0.3, 1.0, 0)), ValueError, "not positive"),
        ((LINE, 8, lambda x, x2: x), ValueError, "symmetric"),
        ((LINE, 8, lambda x, x2: 1 / (x - x2) ** 2), ValueError, "not finite"),
        ((LINE, 8, lambda x, x2: jnp.stack([x, x2])), ValueError, "scalar"),
        ((bd.Box([0.0, 0.0], 1.0), 8), ValueError, "white noise needs an interval"),
        ((bd.Box(0.0, np.inf), 8), ValueError, "bounded"),
        ((LINE - bd.Box(0.4, 0.5), 8), TypeError, "Box or a Ball"),
        ((LINE, 0), ValueError, "`count`"),
    ],
)
def test_bad_input(arguments, kind, text):
    with pytest.raises(kind, match=text):
        bd.Modes(*arguments)


def test_a_covariance_has_no_derivative():
    with pytest.raises(TypeError, match="traced or differentiated"):
        jax.grad(lambda a: bd.Modes(LINE, 2, lambda x, x2: jnp.exp(-a * (x - x2) ** 2))(0.5)[0])(1.0)
