"""What the equation suggests about its own solution, for a basis that adapts to it."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxbdsde.jax_tools.folds import product
from jaxbdsde.jax_tools.fusion import fusion_barrier
from jaxbdsde.jax_tools.paths_last import each_path
from jaxbdsde.jax_tools.smoothing import Blur, kink_shapes, smoothed
from jaxbdsde.model.equation import Equation
from jaxbdsde.model.geometry import Geometry, Point
from jaxbdsde.model.jumps import jumping
from jaxbdsde.regression.base import FeatureHints, Points, Values

# tanh(a (c0 + c1 a^2)) is within 4e-4 of erf(a / sqrt(2)), the chance that a Brownian motion which starts a
# standard deviations from a wall has not met it. Its tail counts, since many far faces add up.
_SURVIVAL = 0.7979, 0.0357
_UNWATCHED = 1.0  # In spreads of X from one date to the next.
_COMPONENTS = 2  # Of the terminal and of the boundary function, that count as indices.


class EquationHints(FeatureHints):
    """What the equation suggests about its solution at time t."""

    equation: Equation
    t: Array
    h: Array
    blurs: list[Blur] | None = None  # Of the terminal function's kinks, by X's moves from t on.

    def data(self, x: Points) -> Values:
        columns = [jax.vmap(self.equation.terminal)(x)]
        if self._boundary_varies:
            columns.append(jax.vmap(self.equation.boundary, (None, 0))(self.t, x))
        return jnp.concatenate(columns, 1)

    def layers(self, x: Points) -> Values:
        """With longer tails, so that they vary among points that are far inside, and can be standardised."""
        return jax.vmap(lambda x: self._layers(x, _slow_rise))(x)

    def layers_at(self, x: Point) -> Float[Array, " layers"]:
        """Nearly the chances of staying inside until the horizon, and for a ninth of that time."""
        return self._layers(x, _rise)

    def _layers(self, x: Point, rise: Callable[[Array], Array]) -> Float[Array, " layers"]:
        equation, geometry = self.equation, self._faces
        if not geometry.parts:
            return x[:0]
        root = jnp.sqrt(equation.horizon - self.t + self.h)
        spreads = geometry.spreads(x, equation.sigma(self.t, x) * root)
        rates = np.array([[1], [3]], x.dtype)
        # A barrier that is only watched acts as one that is further out, and u reaches beyond that too.
        beyond: Any = 0
        if equation.monitoring_times is not None:
            beyond = _UNWATCHED * jnp.sqrt(equation.horizon / len(equation.monitoring_times)) / root
        rises = []
        for part, spread in zip(geometry.parts, spreads, strict=True):
            depth = rates * fusion_barrier(part.level(x) / spread + jnp.where(part.present(), beyond, 20))
            if "drift" in equation.functions and not equation.reads("drift", "x"):
                push = jax.jvp(part.level, (x,), (equation.b(self.t, x) * root**2,))[1] / (spread * rates)
                depth = _pushed(depth, push)
            rises.append(rise(depth))
        if len(rises) == 2 and rises[0].shape == rises[1].shape:  # As the two sides of a box are.
            rises = [rises[0] * rises[1]]
        return math.prod(product(a) for a in rises)  # type: ignore[return-value]

    def indices_at(self, x: Point) -> Float[Array, " indices"]:
        """The smoothed terminal function, the argument of its first scalar kink, and the boundary data."""
        value, arguments = smoothed(self.equation.functions["terminal"], x, self.blurs)
        found = [value.ravel()[:_COMPONENTS], *[a.ravel() for a in arguments if a.size == 1][:1]]
        found += [self.equation.boundary(self.t, x)[:_COMPONENTS]] if self._boundary_varies else []
        values = jnp.concatenate(found)
        return jnp.where(jnp.isfinite(values), values, 0)

    def slopes_miss_a_jump(self, first: Array) -> Array:
        names = jumping(self.equation)
        return jnp.asarray(first & ("terminal" in names) | bool(set(names) - {"terminal"}))

    def counts(self) -> tuple[int, int]:
        equation = self.equation
        has_kink = any(math.prod(shape) == 1 for shape in kink_shapes(equation.functions["terminal"]))
        data = min(equation.shapes.k, _COMPONENTS) * (1 + self._boundary_varies) + has_kink
        return data, 2 * bool(equation.geometry.parts or equation.watched)

    def blurred(self, x: Array, ends: list[Array], mean: Callable[[Array], Array]) -> "EquationHints":
        """For paths that are now at x, and whose kinks have the arguments `ends` at the horizon.

        The paths lie along the last axis. A kink within another is read with the blur that it had before.
        """
        if not ends:
            return self
        now = each_path(lambda x: smoothed(self.equation.functions["terminal"], x, self.blurs)[1], x)
        blurs = []
        for start, end in zip(now, ends, strict=True):
            move = jnp.where(jnp.isfinite(end - start), end - start, 0)
            shift = mean(move)
            width = jnp.sqrt(mean((move - shift[..., None]) ** 2))
            blurs.append(Blur(shift, width + 1e-4 * jnp.abs(shift) + 1e-12))
        return dataclasses.replace(self, blurs=blurs)

    def sources(self, x: Points) -> Values:
        equation, t = self.equation, self.t

        def coefficients(x: Array) -> Array:
            y = jax.lax.stop_gradient(equation.terminal(x))
            z = jnp.zeros((len(y), equation.shapes.m), x.dtype)
            read = [
                fn
                for name, fn in (("driver", equation.f), ("noise", equation.g))
                if equation.reads(name, "x")
            ]
            return jnp.concatenate([y[:0], *(fn(t, x, y, z).ravel() for fn in read)])

        return jnp.concatenate([self.data(x), jax.vmap(coefficients)(x)], 1)

    @property
    def _boundary_varies(self) -> bool:
        return self.equation.stops and self.equation.reads("boundary", "x")

    @property
    def _faces(self) -> Geometry:
        equation = self.equation
        parts = equation.at(self.t).geometry.parts
        return Geometry(parts if equation.watched is None else parts + equation.watched_at(self.t).parts)


def _pushed(depth: Array, push: Array) -> Array:
    """The depth from which a path with no drift is about as likely to stay inside as one with this `push`.

    Far inside it is their sum. At the face its slope is right to first order, and positive for any push.
    """
    common = jnp.maximum(depth, 0) + _SURVIVAL[0] + 0.1 * push**2
    pushed = depth * (common + push / 2) / (common - push / 2)
    return jnp.where(jnp.isfinite(pushed), pushed, depth)


def _slow_rise(depth: Array) -> Array:
    """Within 0.02 of `_rise`."""
    return jnp.tanh(0.85 * jnp.where(depth > 0, depth, 0))


@jax.custom_jvp
def _rise(depth: Array) -> Array:
    """The chance of staying inside a flat face at this depth, in standard deviations."""
    depth = jnp.maximum(depth, 0)
    return jnp.tanh(depth * (_SURVIVAL[0] + _SURVIVAL[1] * depth**2))


_rise.defjvps(
    lambda tangent, value, depth: (
        tangent
        * jnp.where(
            (value > 0) & (value < 1), (1 - value**2) * (_SURVIVAL[0] + 3 * _SURVIVAL[1] * depth**2), 0
        )
    )
)
