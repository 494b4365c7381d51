"""A basis, a domain, a face and a method of one's own, as docs/architecture.md describes them."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import jaxbdsde as bd
from jaxbdsde.jax_tools import draws
from jaxbdsde.methods.base import Footprint, Method, Run
from jaxbdsde.model.domains import Domain
from jaxbdsde.model.geometry import Geometry, Part
from jaxbdsde.model.status import Failure, failed_at
from jaxbdsde.regression.dense import DenseBasis, DenseSpace
from jaxbdsde.scheme.forward_paths import ForwardPaths
from tests.common import KEY, assert_within, heat


class SineAndData(eqx.Module):
    hints: eqx.Module

    def __call__(self, x):
        return [jnp.sin(jnp.pi * x), self.hints.data(x)]


class OwnBasis(DenseBasis):
    def size(self, d):
        return d + 2

    def describe(self):
        return "OwnBasis"

    def span(self, design):
        return DenseSpace(SineAndData(design.hints), design)


class UnitInterval(Domain):
    def pieces(self):
        return bd.Box(0.0, np.inf), bd.Box(-np.inf, 1.0)


def test_a_basis_and_a_domain_of_ones_own():
    method = bd.BridgeMilstein(OwnBasis(), check=False)
    solution = bd.solve(heat(domain=UnitInterval()), 0.4, key=KEY, steps=50, runs=16, method=method)
    exact = np.sin(0.4 * np.pi) * np.exp(-(np.pi**2) / 8)
    assert solution.settings.basis == "OwnBasis"
    assert_within(solution.y0, exact, solution.stderr, precision=4e-3, bias=1e-3)


class HalfPlane(Part):
    def level(self, x):
        return (1 - x[0] - x[1])[None]

    def snap(self, x, pick, reach):
        return x + jnp.where(pick, self.level(x) / 2, 0)


def test_a_face_of_ones_own():
    geometry, x = Geometry((HalfPlane(),)), jnp.array([0.5, 0.25])
    assert geometry.contains(x) and not geometry.contains(2 * x)
    np.testing.assert_allclose(geometry.exit_point([jnp.array([True])], x, jnp.ones(2)), [0.625, 0.375])


class OwnMethod(Method):
    """The mean of the terminal value, carried back by regression, on the whole space."""

    name = "own"
    basis: object

    def resolve(self, equation, context, paths):
        return OwnMethod(self.basis.resolve(context)), paths or 4096, 16

    def footprint(self, equation, steps):
        return Footprint(0, 8, 1)

    def block(self, equation):
        return 4096

    def run(self, task, shared, key):
        equation, sample, h = task.equation, task.sample, task.h

        def advance(x, n):
            xi = draws.normals(draws.key_for(key, draws.Use.PATHS, n), sample.index(), 1, h.dtype)
            return x + jnp.sqrt(h) * jax.vmap(equation.sigma, (None, 0))(n * h, x) * xi, x

        def step(y, n, x):
            y = self.basis.span(task.design_points(n * h, x, sample.real())).project(y)
            return y, sample.mean(y)

        forward = ForwardPaths(
            advance, task.region.scatter(equation.geometry, key, sample.index()), task.steps, task.stride
        )
        last = jax.vmap(equation.terminal)(forward.final)
        means = jnp.concatenate([forward.unwind(step, last)[1], sample.mean(last)[None]])
        status = failed_at(Failure.BACKWARD, ~jnp.isfinite(means).all(1))
        return Run(means[0], jnp.zeros((1, 1)), means, 0 * h, equation.horizon, status)


def test_a_method_of_ones_own():
    problem = heat(domain=None, terminal=lambda x, p: x**2)
    solution = bd.solve(problem, 0.4, key=KEY, steps=4, method=OwnMethod(bd.Polynomials(2)))
    assert solution.settings.method == "own"
    assert_within(solution.y0, 0.4**2 + 0.5**2, solution.stderr, precision=1e-2)
