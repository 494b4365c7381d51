"""A domain as a set of smooth faces, each the zero set of a level function that is positive inside."""

import abc
import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxbdsde.jax_tools.fusion import least, total
from jaxbdsde.jax_tools.module import Module, Plain
from jaxbdsde.model.diffusion import Sigma, amplitudes, length, sigma_times, times_sigma

Point = Float[Array, " d"]
PerFace = list[Array]  # For each part of a geometry, one number for each of its faces.

FAR = 1e4  # A depth, in standard deviations of one step, at which a face cannot be reached.
_ON_A_MIRROR = 4  # Roundings of x. A start that was meant to lie on a wall may be so far beyond it.
_REACH = 5.0  # No exit point is sought further away than this many standard deviations.


class Part(Module):
    """Faces of one kind."""

    @abc.abstractmethod
    def level(self, x: Point) -> Float[Array, " faces"]:
        """Positive inside, zero on the face."""

    def contains(self, x: Point) -> Bool[Array, ""]:
        return least(self.level(x)) > 0

    def present(self) -> Any:
        """Which faces are not at infinity."""
        return True

    def volatility(self, x: Point, sigma: Sigma) -> Float[Array, " faces"]:
        """|grad(level) sigma|."""
        return length(times_sigma(sigma, jax.grad(lambda x: self.level(x)[0])(x)))[None]

    @abc.abstractmethod
    def snap(self, x: Point, pick: Bool[Array, " faces"], max_move: Array) -> Point:
        """Move a point that is near the picked face onto it."""

    def bounds(self) -> tuple[Any, Any]:
        """A box around the inside."""
        return -jnp.inf, jnp.inf


class Walls(Part):
    """The lower (side 1) or upper (side -1) faces of a box."""

    bound: Point
    side: int = eqx.field(static=True)
    finite: bool = eqx.field(static=True, default=False)  # Whether every bound is known to be.

    def present(self) -> Any:
        return self.finite or self.side * self.bound != -jnp.inf

    def level(self, x: Point) -> Point:
        if self.finite:
            return self.side * (x - self.bound)
        return jnp.where(self.present(), self.side * (x - jnp.where(self.present(), self.bound, 0)), 1)

    def volatility(self, x: Point, sigma: Sigma) -> Point:
        return amplitudes(sigma)

    def snap(self, x: Point, pick: Array, max_move: Array) -> Point:
        return jnp.where((pick & self.present()) | (self.level(x) < 0), self.bound, x)

    def bounds(self) -> tuple[Any, Any]:
        return (self.bound, jnp.inf) if self.side > 0 else (-jnp.inf, self.bound)


class Sphere(Part):
    """Its level is the true distance, whose bridge feels no curvature, in any dimension."""

    center: Point
    radius: Array

    def level(self, x: Point) -> Array:
        return (self.radius - length(x - self.center))[None]

    def volatility(self, x: Point, sigma: Sigma) -> Array:
        return length(times_sigma(sigma, (x - self.center) / length(x - self.center)))[None]

    def snap(self, x: Point, pick: Array, max_move: Array) -> Point:
        return jnp.where(pick, self.center + (x - self.center) * (self.radius / length(x - self.center)), x)

    def bounds(self) -> tuple[Any, Any]:
        return self.center - self.radius, self.center + self.radius


class Implicit(Part):
    """One face, of which only the level is known."""

    def snap(self, x: Point, pick: Array, max_move: Array) -> Point:
        level, normal = jax.value_and_grad(lambda x: self.level(x)[0])(x)
        size = length(normal)
        return jnp.where(pick, x - jnp.clip(level / size, -max_move, max_move) * (normal / size), x)


class Surface(Implicit):
    """The boundary of a level set."""

    inside: Callable[[Point], Array]  # A `Traced`, or a `Snapshot` of one that reads t.

    def level(self, x: Point) -> Array:
        return self.inside(x)[None]


class Geometry(Plain):
    """The intersection of its parts; the whole space if it has none."""

    parts: tuple[Part, ...]
    mirrors: int = eqx.field(static=True, default=0)  # So many of the parts, the last ones, reflect.

    @property
    def exits(self) -> "Geometry":
        """The faces that stop X."""
        return Geometry(self.parts[: len(self.parts) - self.mirrors])

    @property
    def reflecting(self) -> "Geometry":
        """The other faces. A point on one of them is inside."""
        return Geometry(self.parts[len(self.parts) - self.mirrors :], self.mirrors)

    @property
    def is_curved(self) -> bool:
        """Whether `split` finds a curved face."""
        return not all(
            isinstance(p, Walls) or (isinstance(p, Sphere) and len(p.center) == 1) for p in self.parts
        )

    @property
    def has_level_set(self) -> bool:
        return any(isinstance(part, Implicit) for part in self.parts)

    def split(self) -> tuple["Geometry", "Geometry"]:
        """The walls, and the curved faces. A ball on a line is two walls."""
        exits, mirrors = (
            [wall for part in faces.parts for wall in _as_walls(part)]
            for faces in (self.exits, self.reflecting)
        )

        def those(flat: bool) -> Geometry:
            first, last = ([p for p in parts if isinstance(p, Walls) == flat] for parts in (exits, mirrors))
            return Geometry((*first, *last), len(last))

        return those(True), those(False)

    def level(self, x: Point) -> Float[Array, ""]:
        """The least level of all the faces."""
        return least(jnp.concatenate([part.level(x) for part in self.parts]))

    def contains(self, x: Point) -> Bool[Array, ""]:
        inside = [part.contains(x) for part in self.exits.parts]
        if self.mirrors:
            slack = _ON_A_MIRROR * np.finfo(x.dtype).eps * total(jnp.abs(x))
            inside += [least(part.level(x)) >= -slack for part in self.reflecting.parts]
        return functools.reduce(jnp.logical_and, inside, jnp.array(True))

    def bounds(self, like: Point) -> tuple[Point, Point]:
        """A box around the domain, infinite where none is known."""
        lower, upper = jnp.full_like(like, -jnp.inf), jnp.full_like(like, jnp.inf)
        for low, high in (part.bounds() for part in self.parts):
            lower, upper = jnp.maximum(lower, low), jnp.minimum(upper, high)
        return lower, upper

    def spreads(self, x: Point, sigma: Sigma) -> PerFace:
        """The standard deviation of each level under the step `sigma xi`, for a standard normal xi."""
        return [part.volatility(x, sigma) for part in self.parts]

    def depths(self, x: Point, spreads: PerFace) -> PerFace:
        """How far inside each face x lies, in units of `spreads`."""
        return [
            jnp.where(part.present(), jnp.clip(part.level(x) / spread, -FAR, FAR), FAR)
            for part, spread in zip(self.parts, spreads, strict=True)
        ]

    def depth(self, x: Point, sigma: Sigma) -> Array:
        """The least depth under the step `sigma xi`."""
        depths = self.depths(x, self.spreads(x, sigma))
        return functools.reduce(jnp.minimum, [least(a) for a in depths], jnp.asarray(FAR, x.dtype))

    def clears(self, x: Point, sigma: Sigma, depth: float) -> Bool[Array, ""]:
        """Whether x is deeper than `depth` under the step `sigma xi`. It needs no division."""
        rooms = [
            least(jnp.where(part.present(), part.level(x) - depth * part.volatility(x, sigma), 1)) > 0
            for part in self.parts
        ]
        return functools.reduce(jnp.logical_and, rooms)

    def face(self, picks: PerFace) -> Callable[[Point], Array]:
        """The level function of the picked face."""
        return lambda x: picked(picks, [part.level(x) for part in self.parts])

    def towards(self, picks: PerFace, x: Point, sigma: Sigma) -> Point:
        """The move from x to the picked face along sigma sigma' n, the way by which paths get there."""
        level, normal = jax.value_and_grad(self.face(picks))(x)
        across = times_sigma(sigma, normal)
        spread = length(across)
        return -jnp.clip(level / spread, -_REACH, _REACH) * sigma_times(sigma, across / spread)

    def exit_point(self, picks: PerFace, x: Point, sigma: Sigma) -> Point:
        """Where a path near x crosses the picked face."""
        move = self.towards(picks, x, sigma)
        x = x + move
        for part, pick in zip(self.parts, picks, strict=True):
            x = part.snap(x, pick, length(move))
        return x


def _as_walls(part: Part) -> list[Part]:
    if isinstance(part, Sphere) and len(part.center) == 1:
        return [Walls(bound, side) for bound, side in zip(part.bounds(), (1, -1), strict=True)]
    return [part]


def pick_least(scores: PerFace) -> PerFace:
    """Masks that are true for one face alone: the first of least score."""
    lowest = functools.reduce(jnp.minimum, [least(score) for score in scores])
    picks, taken = [], jnp.array(False)
    for score in scores:
        here = (least(score) <= lowest) & ~taken
        order = jnp.arange(score.size, dtype=jnp.int32)
        first = order == least(jnp.where(score <= lowest, order, score.size))
        picks.append(here & first)
        taken |= here
    return picks


def picked(picks: PerFace, values: PerFace) -> Array:
    """The value that belongs to the picked face."""
    return functools.reduce(jnp.add, [total(jnp.where(p, v, 0)) for p, v in zip(picks, values, strict=True)])
