"""The density as a spline on a fixed box. It can take any shape that the cells resolve.

The exponent V of `ZakaiStep` acts between two steps of the mesh solver:

    rho <- P exp(V) P rho

where P is the mean over half a step of the diffusion with the adjoint's drift.
The sides of the box absorb, as the boundary of the domain does.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Float

from jaxbdsde.filtering.base import Posterior, Representation, moments
from jaxbdsde.filtering.sensor import too_blurred
from jaxbdsde.filtering.status import FilterFlag
from jaxbdsde.filtering.zakai import ZakaiStep, adjoint_of
from jaxbdsde.jax_tools.derivatives import stop_gradient, tangent_only
from jaxbdsde.jax_tools.fusion import total
from jaxbdsde.jax_tools.linalg import definite_inverse
from jaxbdsde.methods.mesh.cut import CutBoundary
from jaxbdsde.methods.mesh.forms import Coefficients
from jaxbdsde.methods.mesh.knots import even_box
from jaxbdsde.methods.mesh.space import SplineSpace
from jaxbdsde.methods.mesh.steps import LinearSteps, least_doublings
from jaxbdsde.model.diffusion import length
from jaxbdsde.model.equation import Equation
from jaxbdsde.model.geometry import Geometry, Point, Walls
from jaxbdsde.model.region import Region
from jaxbdsde.regression.b_splines import BSplines, along_axes
from jaxbdsde.regression.base import Points
from jaxbdsde.scheme.generator import samples_per_step, varies_in_time
from jaxbdsde.scheme.time_grid import TimeGrid

_EDGE_CELLS = 2
_EDGE_HEIGHT = 5e-3  # Of the density in those cells, over its peak: a normal one at 3.3 standard deviations.
_RINGING = 5e-3  # The negative mass and the misfit, which a spline shows before its error matters.
# Standard deviations by which the drift may carry the density in one substep. On a fast rotation, the
# variance was 17% off at twice this, and did not depend on the substep below it.
_LONGEST_MOVE = 0.8
_DENSE = 5000  # Splines, in two dimensions. A dense matrix of so many takes 100 MB.
_START_ROUNDS = 16  # The initial density need not vanish on a curved boundary, so its fit needs several.


class SplineDensity(Representation):
    """A fit is a row of coefficients. It passes on nothing else."""

    def __init__(self, signal: Equation, lower: Point, upper: Point, cells: int, steps: int) -> None:
        adjoint = adjoint_of(signal, speed=0.5)  # So that one matrix serves both halves of a step.
        geometry = self.geometry = adjoint.geometry
        box = even_box(geometry, lower, upper, cells)
        lower, upper = box.knots[:, 0], box.knots[:, -1]
        inner = Region((lower + upper) / 2, (upper - lower) / 2, "box").interior_point(geometry)
        space = self.space = SplineSpace.of(box, geometry, stop_gradient(inner))
        walled = dataclasses.replace(
            adjoint, geometry=Geometry((*geometry.parts, Walls(lower, 1), Walls(upper, -1)))
        )
        self.steps = _linear_steps(space, walled, steps)
        self.items, self.x = self.steps.items, space.x.T
        self.volumes = jnp.where(jnp.all(lower < upper), space.weights(), 0)

        reach = jnp.diag(upper - lower) * (_EDGE_CELLS / cells)
        probes = self.x + jnp.concatenate([reach, -reach])[:, None]
        beyond = ~_covers(space.splines, probes) & jax.vmap(jax.vmap(geometry.contains))(probes)
        self.at_edge = jnp.any(beyond, 0)  # Near a side of the box beyond which the domain goes on.
        self.meets_domain = space.volume() > 0
        self.inverse_masses = jax.vmap(definite_inverse)(space.grid.trial[0].mT @ space.grid.test)

    def start(self, signal: Equation) -> tuple[Posterior, None]:
        rho = jax.vmap(signal.terminal)(self.x)[:, 0]
        rho, c = jnp.where(rho < 0, jnp.nan, rho), jnp.zeros((1, self.space.size), rho.dtype)
        mass = self.volumes @ rho
        rho = self.space.masked(rho / mass)
        c = jax.lax.fori_loop(0, _START_ROUNDS if self.space.cut else 1, lambda _, c: self._fit(rho, c), c)
        x, weights, scale = self.x, self.volumes * rho, jnp.ones_like(mass)
        if self.space.cut:
            # A boundary that moves takes in mass where the density is not zero on it: only at the start.
            edge, swept = self._swept(self.space.cut)
            heights = stop_gradient(jax.vmap(signal.terminal)(edge)[:, 0] / mass)
            gained = swept * jnp.nan_to_num(heights, posinf=0)
            x, weights = jnp.concatenate([x, edge]), jnp.concatenate([weights, gained])
            scale /= 1 + gained.sum()
        return Posterior(scale * c, *moments(x, scale * weights), jnp.log(mass), {}), None

    def advance(self, step: ZakaiStep, item: Any, before: Posterior, memory: None) -> tuple[Posterior, None]:
        half_step, values = self.steps(item).propagator.change, self.space.grid.values
        c = before.fit + half_step(before.fit)
        exponents, blurs = jax.vmap(step.exponent)(self.x)
        shift, rho = stop_gradient(jnp.max(exponents)), values(c)[0]
        weighed = jnp.exp(exponents - shift) * rho
        gain = self.volumes @ weighed
        weighed = self.space.masked(weighed / gain)
        c = self._fit(weighed, c / (self.volumes @ rho))
        misfit = self.volumes @ jnp.abs(values(c)[0] - jnp.maximum(weighed, 0))
        c += half_step(c)
        rho = values(c)[0]
        mass = self.volumes @ rho
        rho = self.space.masked(rho / mass)

        move = jnp.abs(step.adjoint.b(step.t, before.mean)) * self.steps.substep / 2
        flags = {
            FilterFlag.EDGE: jnp.max(jnp.where(self.at_edge, rho, 0)) > _EDGE_HEIGHT * jnp.max(rho),
            FilterFlag.COARSE_MESH: misfit > _RINGING,
            FilterFlag.LONG_STEP: jnp.any(move**2 > _LONGEST_MOVE**2 * jnp.diag(before.covariance)),
            FilterFlag.LONG_ROW: too_blurred(step.reading, blurs, self.volumes * weighed),
        }
        log_gain = jnp.log(gain * mass) + shift
        return Posterior(c / mass, *moments(self.x, self.volumes * rho), log_gain, flags), None

    def evaluator(self) -> Partial:
        return Partial(_density, self.space.splines, self.geometry)

    def _swept(self, cut: CutBoundary) -> tuple[Points, Float[Array, " n"]]:
        """Points on the curved faces, and zeros whose derivatives are what they sweep of the mesh."""
        curved, knots, (d, count) = self.geometry.split()[1], self.space.splines.knots, cut.x.shape
        lower, size = knots[:, 0], knots[:, -1] - knots[:, 0]
        x, widths = stop_gradient((cut.x.T, size / (knots.shape[1] - 1)))
        with_mesh = lower + size * stop_gradient((x - lower) / size)
        slopes = jax.vmap(jax.grad(stop_gradient(curved).level))(x)
        slopes = jnp.where(jnp.isfinite(slopes), slopes, 0)
        # The lines along axis i stand for the share n_i^2 of the surface, and see it foreshortened by |n_i|.
        along = np.repeat(np.eye(d, dtype=x.dtype), count // d, 0)
        areas = cut.shares * jnp.prod(widths) * total(along * jnp.abs(slopes) / widths) / length(slopes)
        return x, areas * tangent_only(jax.vmap(curved.level)(with_mesh)) / length(slopes)

    def _fit(self, values: Float[Array, " points"], near: Coefficients) -> Coefficients:
        """Least squares on the box, which splits by axis. Outside the domain, `near` gives the values."""
        # Nothing damps a spline that lies outside, and normalising scales it up.
        near = jnp.where(self.meets_domain, near, 0)
        return near + along_axes(self.space.loads(values - self.space.grid.values(near)), self.inverse_masses)


def _linear_steps(space: SplineSpace, adjoint: Equation, count: int) -> LinearSteps:
    """A filter's mesh is finer than a solve's, so dense matrices pay only where they are built once.

    A doubling of the substeps lets the drift go twice as far in a step. With such matrices it costs two
    products in all, which is next to nothing on a line. Otherwise it doubles the work of every step.
    """
    d, fixed = adjoint.shapes.d, not varies_in_time(adjoint)
    dense = d == 1 or (d == 2 and fixed and space.size <= _DENSE)
    doublings = (5 if fixed else 1) if d == 1 else 3 if dense else 0
    grid = TimeGrid.uniform(adjoint.horizon, jnp.zeros((count, 0), adjoint.horizon.dtype))
    in_each_half = max(doublings, least_doublings(d, count), 1) - 1
    return LinearSteps(space, adjoint, grid, in_each_half, dense, None, samples_per_step(count))


def _density(splines: BSplines, geometry: Geometry, c: Coefficients, x: Points) -> Float[Array, " n"]:
    inside = _covers(splines, x) & jax.vmap(geometry.contains)(x)
    return jnp.where(inside, jnp.maximum(splines.products(x.T)[0] @ c[0], 0), 0)


def _covers(splines: BSplines, x: Float[Array, "*n d"]) -> Bool[Array, "*n"]:
    return jnp.all((x >= splines.knots[:, 0]) & (x <= splines.knots[:, -1]), -1)
