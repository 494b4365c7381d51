import jax.numpy as jnp
import numpy as np
import pytest

import jaxbdsde as bd
from experiments.high_dimensional_problems import case
from jaxbdsde.cli import load
from tests.common import KEY, assert_within, heat


@pytest.mark.slow
def test_a_hundred_dimensions():
    shipped = load("hjb-100")
    solution = bd.solve(shipped.problem, shipped.x0, key=KEY, dw=shipped.dw, **shipped.options)
    assert solution.y0 == pytest.approx(shipped.reference.y0, rel=shipped.reference.rtol)
    assert not solution.status.warnings


def test_a_poor_basis_is_named():
    # Planes cannot see the gradient of a bowl, on which this driver lives.
    problem = heat(
        domain=None, terminal=lambda x, p: jnp.sum(x**2), driver=lambda t, x, y, z, p: -jnp.sum(z**2)
    )
    method = bd.BridgeMilstein(bd.Features(lambda x: x))
    with pytest.warns(bd.SolveWarning, match="basis is too poor"):
        bd.solve(problem, np.zeros(4), key=KEY, steps=40, runs=2, method=method)


def test_a_degenerate_diffusion_and_too_few_paths_are_named():
    problem = heat(drift=lambda t, x, p: 1.0, diffusion=lambda t, x, p: 0.0, boundary=lambda t, x, p: t)
    with pytest.warns(bd.SolveWarning) as caught:
        solution = bd.solve(
            problem, 0.4, key=KEY, steps=50, paths=8, method=bd.BridgeMilstein(bd.Polynomials(2))
        )
    assert {"degenerate", "too few paths"} == {
        k for k in ("degenerate", "too few paths") for w in caught if k in str(w)
    }
    assert solution.y0 == pytest.approx(0.6, abs=1 / 50)


@pytest.mark.slow
def test_a_network_with_exits_and_noise():
    problem, x0, dw, _, exact = case("ridge-in-slab-8")
    method = bd.BridgeMilstein(bd.Neural(width=32, iterations=30))
    solution = bd.solve(problem, x0, key=KEY, dw=dw, steps=40, runs=4, method=method)
    assert_within(solution.y0, exact, solution.stderr, bias=0.01, precision=2e-3)
