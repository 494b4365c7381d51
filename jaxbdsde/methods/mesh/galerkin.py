"""The equation du/ds = L u with Dirichlet data, as the system M c' = A c + s for the coefficients c of u.

L u is integrated against each spline as it stands, at points inside the domain, and a penalty on u - Phi
is added at points on its boundary. The true solution satisfies both at every point, so neither a cut cell nor
the size of the penalty brings an error of its own, and sigma is never differentiated. `flux` has the
faces that reflect.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxbdsde.jax_tools.derivatives import stop_gradient
from jaxbdsde.jax_tools.fusion import total
from jaxbdsde.methods.mesh.attainment import dies_on_cut, may_die_on_cut
from jaxbdsde.methods.mesh.cut import CutBoundary
from jaxbdsde.methods.mesh.flux import LinearFlux, reflecting_sides, rule_of
from jaxbdsde.methods.mesh.forms import Coefficients, Form, Loads, Terms
from jaxbdsde.methods.mesh.grid import tensor_points
from jaxbdsde.methods.mesh.space import SplineSpace
from jaxbdsde.model.equation import Equation, Value
from jaxbdsde.model.geometry import Geometry, Point
from jaxbdsde.scheme import generator

# In units of a / width^2. Splines can meet the data on a wall exactly. On a curved face they cannot, and a
# stiffer penalty would flatten them in the cells that it cuts. On random curved domains in two and three
# dimensions, growing modes appeared with a tenth of `_GHOST`, or with a third of `_CUT_PENALTY` and no ghost.
_WALL_PENALTY = 1e4
_CUT_PENALTY = 30.0
_GHOST = 1e-3
_INSIDE = 0.3  # Where the diffusion dies on a curved face that X attains, a is read so many cells inside.
_RIDGE = 1e-6  # The mass of a spline that lies outside the domain.


class Penalty(eqx.Module):
    """The weights of u - Phi at the closed grid's points, and at those of the cut; None if there are none."""

    walls: Float[Array, " closed"] | None
    cut: Float[Array, " cut"] | None

    def loads(self, space: SplineSpace, data: Callable[[Point], Value], shift: Array | None = None) -> Loads:
        """The source s, for the function Phi of one point. The ends of each axis may have a `shift`."""
        parts = []

        def everywhere(x: Array) -> Array:
            return jax.vmap(data, -1, -1)(x if shift is None else x + _between_ends(space, shift, x))

        if self.walls is not None:
            # The data may mean nothing off the boundary.
            x, on = space.closed.points, self.walls > 0
            x = jnp.where(on, x, jax.lax.dynamic_index_in_dim(stop_gradient(x), jnp.argmax(on), 1))
            parts.append(space.closed.loads(self.walls * jnp.where(on, everywhere(x), 0)))
        if self.cut is not None and space.cut is not None:
            parts.append(space.cut.loads(self.cut * jnp.where(self.cut > 0, everywhere(space.cut.x), 0)))
        return sum(parts[1:], parts[0])


class StepFrame(NamedTuple):
    """What the system of one step depends on, if it shares no matrix with the others."""

    velocity: Float[Array, "d 2"] | None = None  # Of the ends of each axis.
    about: Coefficients | None = None  # The u about which the flux is linearised.


class System(NamedTuple):
    """A, and what makes s of the boundary's data and of the flux."""

    generator: Form
    penalty: Penalty
    flux: LinearFlux | None
    of_one: Loads  # 1 A, without the rounding of the terms that cancel in it.

    @classmethod
    def of(
        cls,
        space: SplineSpace,
        equation: Equation,
        t: Array,
        h: Array,
        samples: int,
        penalty: Penalty | None = None,
        frame: StepFrame | None = None,
    ) -> "System":
        """For the step of length h whose midpoint is t. By default the penalty suits that step."""
        d, shape, geometry, cut = len(space.x), space.grid.shape, equation.geometry, space.cut
        velocity, about = frame or StepFrame()
        pace: Any = None if velocity is None else _pace_of_mesh(space, velocity)
        b, a = map(space.masked, generator.coefficients(equation, t, h, samples, space.x, pace))
        on_cut = cut and generator.coefficients(equation, t, h, samples, cut.x)
        relative = b if pace is None else b - pace
        if penalty is None:
            near_cut = on_cut
            if cut and on_cut and may_die_on_cut(equation):
                inside = generator.coefficients(equation, t, h, samples, cut.moved_in(_INSIDE))[1]
                dies = dies_on_cut(equation, t, h, cut) & jnp.isfinite(inside).all((0, 1))
                near_cut = on_cut[0], jnp.where(dies, inside, on_cut[1])
            penalty = _penalty(*stop_gradient((space, geometry, relative, a, near_cut)))
        faded = _faded(space, b, a)
        orders, factors = generator.terms(equation, *faded, pace)
        padded = jnp.pad(jnp.stack(factors).reshape(-1, *shape), [(0, 0)] + [(1, 1)] * d)
        padded = padded.reshape(len(factors), -1)
        rule = rule_of(space, geometry, relative, faded[1], on_cut) if geometry.mirrors else None
        flux = (
            LinearFlux.of(rule, space, equation, t, about) if rule and "flux" in equation.functions else None
        )
        # The factors of u itself, on the walls and on the cut.
        robin = flux.rule.split(flux.rule.weights * flux.slopes) if flux else (None, None)
        of_walls, of_cut = map(_difference, robin, (penalty.walls, penalty.cut))
        if rule and rule.walls is not None:
            orders, padded = [*orders, *np.eye(d, dtype=int)], jnp.concatenate([padded, -rule.walls])
        if of_walls is not None:
            orders, padded = [*orders, np.zeros(d, int)], jnp.concatenate([padded, of_walls[None]])
        terms = space.closed.terms(np.array(orders), padded)
        of_one = (
            jnp.zeros((1, space.size), b.dtype) if of_walls is None else space.closed.loads(of_walls[None])
        )
        if cut is None:
            return cls(Form(terms), penalty, flux, of_one)
        of_one += 0 if of_cut is None else cut.loads(of_cut[None])
        scattered = cut.form(jnp.zeros_like(cut.weights) if of_cut is None else of_cut)
        if rule and rule.cut is not None and cut.mirrors:
            rows = (
                scattered.weights[:, None] * cut.trial
                - (rule.cut * cut.weights)[:, None] * cut.mirrors.slopes
            )
            scattered = scattered._replace(trial=rows, weights=jnp.ones_like(cut.weights))
        return cls(
            Form(terms.plus(_ghost_penalty(*stop_gradient((space, b, a)))), scattered), penalty, flux, of_one
        )


def _difference(a: Array | None, b: Array | None) -> Array | None:
    return a if b is None else -b if a is None else a - b


def _pace_of_mesh(space: SplineSpace, velocity: Float[Array, "d 2"]) -> Float[Array, "d points"]:
    """On knots that stretch evenly, coefficients follow the same equation, with the drift as seen from them.

    This is the arbitrary Lagrangian-Eulerian method.
    """
    return space.masked(_between_ends(space, velocity, space.grid.points))


def _between_ends(space: SplineSpace, values: Float[Array, "d 2"], x: Array) -> Float[Array, "d points"]:
    lower, upper = space.box.knots[:, :1], space.box.knots[:, -1:]
    return values[:, :1] + jnp.diff(values) * (x - lower) / (upper - lower)


def mass(space: SplineSpace) -> Form:
    """M."""
    terms = space.grid.terms(np.zeros((1, len(space.x)), int), space.masked(jnp.ones_like(space.x[:1])))
    return Form(terms, diagonal=None if space.inside is None else _RIDGE * _outside(space))


def steadied_mass(space: SplineSpace) -> Form:
    """M, with so much of the ghost penalty that it has an inverse where cells are cut."""
    plain, widths = mass(space), cell_widths(space)
    ghost = _ghost_penalty(stop_gradient(space), 0 * widths, space.masked(-widths[:, None] * widths / 10))
    return plain._replace(terms=plain.terms.plus(ghost))


def _outside(space: SplineSpace) -> Float[Array, " n"]:
    """The share of each spline's integral that lies outside the domain."""
    return jnp.maximum(1 - stop_gradient(space.volume()[0]), 0)


def _ghost_penalty(space: SplineSpace, b: Array, a: Array) -> Terms:
    """The squared jumps of third derivatives near a cut, at the rate at which X crosses the cells there.

    It ties a spline that hardly meets the domain to its neighbours, and is zero on a cubic. This is the ghost
    penalty of cut finite elements, as step 85 of deal.II's tutorial states it.
    """
    (d, _, size), widths = space.grid.test.shape, cell_widths(space)
    speeds = sum(a[i, i] / widths[i] ** 2 + jnp.abs(b[i]) / widths[i] for i in range(d))
    sums = space.loads(jnp.stack([speeds, jnp.ones_like(speeds)]))
    weights = _GHOST * jnp.maximum(1 - sums[1], 0) * sums[0] / jnp.maximum(sums[1], 1e-30)
    own, eye = np.eye(d, dtype=bool)[..., None, None], np.eye(size, dtype=b.dtype)
    trial, test = (jnp.where(own, jnp.pad(j, ((0, 0), (2, 2), (0, 0)))[:, None], eye) for j in space.jumps())
    return Terms(trial, test, jnp.broadcast_to(-weights, (d, len(weights))), np.eye(d, dtype=b.dtype))


def cell_widths(space: SplineSpace) -> Float[Array, "d points"]:
    widths = stop_gradient(jnp.diff(space.box.knots))
    return tensor_points(jnp.repeat(widths, space.grid.shape[0] // widths.shape[1], 1))


def _faded(space: SplineSpace, b: Array, a: Array) -> tuple[Array, Array]:
    """Towards an edge that is no wall, X slows to a halt across it. Then the edge needs no condition."""
    depth = space.fade_depth()
    pace = 1 - depth**2
    return jnp.where(depth * b > 0, pace, 1) * b, pace * pace[:, None] * a


def _penalty(
    space: SplineSpace, geometry: Geometry, b: Array, a: Array, on_cut: tuple[Array, Array] | None
) -> Penalty:
    walls, curved = (faces.exits.parts for faces in geometry.split())
    cut = _cut_weights(space.cut, *on_cut) if curved and space.cut and on_cut else None
    return Penalty(_wall_weights(space, geometry, b, a) if walls else None, cut)


def _cut_weights(cut: CutBoundary, b: Array, a: Array) -> Array:
    across, outward = total(total(a * cut.normals, 1) * cut.normals, 0), total(b * cut.normals, 0)
    weights = _CUT_PENALTY * across + jnp.maximum(outward, 0)
    return weights if cut.mirrors is None else jnp.where(cut.mirrors.reflects, 0, weights)


def _wall_weights(space: SplineSpace, geometry: Geometry, b: Array, a: Array) -> Float[Array, " closed"]:
    """Where X does not diffuse across a wall, the data count only if the drift carries it out."""
    d, shape, widths = len(b), space.grid.shape, stop_gradient(jnp.diff(space.box.knots))
    stops, faces = space.box.walled & ~reflecting_sides(geometry, space.x[:, 0]), []
    for axis in range(d):
        for side, (index, sign) in enumerate([(0, -1), (shape[0] - 1, 1)]):
            near = (jax.lax.index_in_dim(c.reshape(shape), index, axis) for c in (a[axis, axis], b[axis]))
            weights = _WALL_PENALTY * next(near) / widths[axis, -side] + jnp.maximum(sign * next(near), 0)
            faces.append(space.on_side(axis, side, jnp.where(stops[side, axis], weights, 0)))
    return sum(faces[1:], faces[0])
