"""Bases at each entry point: it is refused in words, or its program has only precise products."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxbdsde as bd
from tests.common import KEY, noise, tiers

BASES = {
    "splines": bd.Splines(5),
    "features": bd.Features(lambda x: jnp.concatenate([x, x**2])),
    "neural": bd.Neural(iterations=2),
    "hypercubes": bd.Hypercubes(cells=3),
}
ROOT, DW, X = np.array([[0.5, 0.0, 0.1, 0.0, 0.1], [0.2, 0.4, 0.0, 0.1, 0.0]]), noise(8), np.array([0.4, 0.5])


def problem(scale):
    return bd.Problem(
        horizon=1.0,
        domain=bd.Box(np.zeros(2), np.ones(2)),
        diffusion=lambda t, x, p: p * ROOT,
        driver=lambda t, x, y, z, p: jnp.sin(z @ ROOT[0]) - y,
        noise=lambda t, x, y, z, p: 0.3 * y,
        terminal=lambda x, p: x @ ROOT @ ROOT.T @ x,
        params=scale,
    )


def assert_precise(fn):
    text = jax.jit(fn).trace(1.0).lower(lowering_platforms=("tpu",)).as_text()
    products = re.findall(r"stablehlo\.dot_general.*", text)
    assert products and all("precision = [HIGHEST, HIGHEST]" in product for product in products)


@pytest.mark.slow
@pytest.mark.parametrize("name", tiers(["splines", "features"], slow=["splines"]))
def test_a_field_its_slope_its_error_and_its_derivative(name):
    def read(scale):
        field = bd.solve_field(problem(scale), key=KEY, dw=DW, steps=4, method=bd.BridgeMilstein(BASES[name]))
        plain = jax.lax.stop_gradient(field)
        return field.u(0.3, X), (plain.z(0.3, X), plain.error(0.3, X), plain.stderr(0.3, X))

    assert_precise(jax.grad(read, has_aux=True))


@pytest.mark.slow
@pytest.mark.parametrize("name", tiers(["hypercubes", "features"], slow=["features"]))
def test_the_papers_method_and_its_derivative(name):
    method = bd.MatoussiSabbagh(BASES[name])
    assert_precise(jax.grad(lambda scale: bd.solve(problem(scale), X, key=KEY, dw=DW, method=method).y0))


@pytest.mark.parametrize("name", ["features", "neural", "hypercubes"])
def test_a_filter_names_the_bases_that_it_takes(name):
    with pytest.raises(TypeError, match=r"Splines.*Polynomials"):
        bd.solve_filter(
            horizon=1.0,
            diffusion=lambda t, x, p: 1.0,
            observation=lambda t, x, p: x,
            initial=lambda x, p: jnp.exp(-(x**2)),
            dy=DW,
            region=bd.Box(-4.0, 4.0),
            basis=BASES[name],
        )


def test_each_method_refuses_the_basis_that_it_cannot_use():
    with pytest.raises(ValueError, match="`Neural` needs the method `BridgeMilstein`"):
        bd.solve(problem(1.0), X, key=KEY, dw=DW, method=bd.MatoussiSabbagh(BASES["neural"]))
    with pytest.raises(ValueError, match="cannot use `Hypercubes`"):
        bd.BridgeMilstein(BASES["hypercubes"])
