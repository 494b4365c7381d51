"""The equation du/ds = L u with Dirichlet data, as the system M c' = A c + s for the coefficients c of u.

L u is integrated against each spline as it stands, at points inside the domain, and a penalty on u - Phi
is added at points on its boundary. The true solution satisfies both at every point, so neither a cut cell nor
the size of the penalty brings an error of its own, and sigma is never differentiated.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxbdsde.jax_tools.derivatives import stop_gradient
from jaxbdsde.jax_tools.fusion import total
from jaxbdsde.methods.mesh.forms import Form, Loads, Terms
from jaxbdsde.methods.mesh.grid import tensor_points
from jaxbdsde.methods.mesh.space import SplineSpace
from jaxbdsde.model.equation import Equation, Value
from jaxbdsde.model.geometry import Point
from jaxbdsde.scheme import generator

# In units of a / width^2. Splines can meet the data on a wall exactly. On a curved face they cannot, and a
# stiffer penalty would flatten them in the cells that it cuts. On random curved domains in two and three
# dimensions, growing modes appeared with a tenth of `_GHOST`, or with a third of `_CUT_PENALTY` and no ghost.
_WALL_PENALTY = 1e4
_CUT_PENALTY = 30.0
_GHOST = 1e-3
_RIDGE = 1e-6  # The mass of a spline that lies outside the domain.


class Penalty(eqx.Module):
    """The weights of u - Phi at the closed grid's points, and at those of the cut; None if there are none."""

    walls: Float[Array, " closed"] | None
    cut: Float[Array, " cut"] | None

    def loads(self, space: SplineSpace, data: Callable[[Point], Value]) -> Loads:
        """The source s, for the function Phi of one point."""
        everywhere, parts = jax.vmap(data, -1, -1), []
        if self.walls is not None:
            # The data may mean nothing off the boundary.
            x, on = space.closed.points, self.walls > 0
            x = jnp.where(on, x, jax.lax.dynamic_index_in_dim(stop_gradient(x), jnp.argmax(on), 1))
            parts.append(space.closed.loads(self.walls * jnp.where(on, everywhere(x), 0)))
        if self.cut is not None and space.cut is not None:
            parts.append(space.cut.loads(self.cut * jnp.where(self.cut > 0, everywhere(space.cut.x), 0)))
        return sum(parts[1:], parts[0])


class System(NamedTuple):
    """A, and what makes s of the boundary's data."""

    generator: Form
    penalty: Penalty

    @classmethod
    def of(
        cls,
        space: SplineSpace,
        equation: Equation,
        t: Array,
        h: Array,
        samples: int,
        penalty: Penalty | None = None,
    ) -> "System":
        """For the step of length h whose midpoint is t. By default the penalty suits that step."""
        d, shape = len(space.x), space.grid.shape
        b, a = map(space.masked, generator.coefficients(equation, t, h, samples, space.x))
        if penalty is None:
            walls = (
                _wall_weights(space, *stop_gradient((b, a))) if equation.geometry.split()[0].parts else None
            )
            penalty = Penalty(walls, _cut_weights(samples, *stop_gradient((space, equation, t, h))))
        walls = penalty.walls
        orders, factors = generator.terms(equation, *_faded(space, b, a))
        padded = jnp.pad(jnp.stack(factors).reshape(-1, *shape), [(0, 0)] + [(1, 1)] * d)
        padded = padded.reshape(len(factors), -1)
        if walls is not None:
            orders, padded = [*orders, np.zeros(d, int)], jnp.concatenate([padded, -walls[None]])
        terms = space.closed.terms(np.array(orders), padded)
        if space.cut is None or penalty.cut is None:
            return cls(Form(terms), penalty)
        terms = terms.plus(_ghost_penalty(*stop_gradient((space, b, a))))
        return cls(Form(terms, space.cut.form(-penalty.cut)), penalty)


def mass(space: SplineSpace) -> Form:
    """M."""
    terms = space.grid.terms(np.zeros((1, len(space.x)), int), space.masked(jnp.ones_like(space.x[:1])))
    return Form(terms, diagonal=None if space.cut is None else _RIDGE * _outside(space))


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


def _cut_weights(samples: int, space: SplineSpace, equation: Equation, t: Array, h: Array) -> Array | None:
    if space.cut is None:
        return None
    (b, a), normals = generator.coefficients(equation, t, h, samples, space.cut.x), space.cut.normals
    across, outward = total(total(a * normals, 1) * normals, 0), total(b * normals, 0)
    return _CUT_PENALTY * across + jnp.maximum(outward, 0)


def _wall_weights(space: SplineSpace, b: Array, a: Array) -> Float[Array, " closed"]:
    """Where X does not diffuse across a wall, the data count only if the drift carries it out."""
    d, shape, widths = len(b), space.grid.shape, stop_gradient(jnp.diff(space.box.knots))
    faces = []
    for axis in range(d):
        for side, (index, sign) in enumerate([(0, -1), (shape[0] - 1, 1)]):
            near = (jax.lax.index_in_dim(c.reshape(shape), index, axis) for c in (a[axis, axis], b[axis]))
            weights = _WALL_PENALTY * next(near) / widths[axis, -side] + jnp.maximum(sign * next(near), 0)
            before = side * (shape[0] + 1)
            place = [(before, shape[0] + 1 - before) if other == axis else (1, 1) for other in range(d)]
            faces.append(jnp.pad(jnp.where(space.box.walled[side, axis], weights, 0), place))
    return sum(faces[1:], faces[0]).ravel()
