"""The outside of a shape, or a union, as one face.

The largest of the shapes' levels has the right sign for a union. But it is small wherever they hardly
overlap, and a Brownian bridge would take that for a wall. So a face counts only where it is exposed.
"""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxbdsde.jax_tools.derivatives import stop_gradient
from jaxbdsde.jax_tools.fusion import least
from jaxbdsde.model.diffusion import length
from jaxbdsde.model.geometry import Geometry, Implicit, Point, Surface, pick_least, picked

# "inside" or "outside", and the number of a shape; or "any" or "all", and further rules.
Rule = tuple[str, Any]

_ROUNDINGS = 8  # Of x. A seam between shapes that touch is closed if it is narrower.
_BEYOND = 1e-3  # A face is tested so far behind it, as a share of its distance.
# So many faces are tested. Where more are hidden and nearer than a wall, the wall is missed. That is only
# where a seam meets it, so the error is of the order of a step.
_NEAREST = 4


class Compound(Implicit):
    """The points that meet the `rule`."""

    shapes: tuple[Geometry, ...]
    rule: Rule = eqx.field(static=True)

    @property
    def is_hole(self) -> bool:
        """Whether it is the outside of one shape, which hides no face."""
        return self.rule[0] == "outside"

    def contains(self, x: Point) -> Bool[Array, ""]:
        if self.is_hole:
            return self._plain_level(self._faces(x)) > 0
        # To either side, in a direction that lies in no face of a box.
        move = _rounding(x) * np.linspace(1, 0.6, len(x), dtype=x.dtype)
        return jnp.logical_and(*(self._plain_level(self._faces(x + a)) > 0 for a in (move, -move)))

    def level(self, x: Point) -> Array:
        """For a union, the distance to the nearest exposed face."""
        faces = self._faces(x)
        plain = self._plain_level(faces)
        if self.is_hole:
            return plain[None]
        inside, levels = self.contains(x), jnp.concatenate(faces)
        present = jnp.isfinite(levels)
        distances = jnp.where(levels < 0, -1, 1) * jnp.where(present, levels, 0) / self._slopes(x)
        scores, picks = jnp.where(present, stop_gradient(distances), jnp.inf), []
        for _ in range(min(_NEAREST, len(levels))):
            picks += pick_least([scores])
            scores = jnp.where(picks[-1], jnp.inf, scores)
        crosses = functools.partial(stop_gradient(self)._crosses, stop_gradient(x), inside)
        # Across a corner none is in sight. Then any large level will do inside.
        level = jnp.where(inside, distances.max(), jnp.minimum(plain, 0))
        for pick, exposed in reversed([*zip(picks, jax.vmap(crosses)(jnp.stack(picks)), strict=True)]):
            level = jnp.where(exposed, jnp.where(inside, 1, -1) * picked([pick], [distances]), level)
        return level[None]

    def bounds(self) -> tuple[Any, Any]:
        def of(rule: Rule) -> tuple[Any, Any]:
            kind, items = rule
            if kind == "outside":
                return -jnp.inf, jnp.inf
            boxes = (
                [part.bounds() for part in self.shapes[items].parts] if kind == "inside" else map(of, items)
            )
            pairs = (jnp.minimum, jnp.maximum) if kind == "any" else (jnp.maximum, jnp.minimum)
            lower, upper = map(functools.reduce, pairs, zip(*boxes, strict=True))
            return lower, upper

        return of(self.rule)

    def _faces(self, x: Point) -> list[Float[Array, " faces"]]:
        """The levels of each shape's."""
        return [
            jnp.concatenate([jnp.where(part.present(), part.level(x), jnp.inf) for part in shape.parts])
            for shape in self.shapes
        ]

    def _plain_level(self, faces: list[Array], rule: Rule | None = None) -> Array:
        kind, items = rule or self.rule
        if kind in ("inside", "outside"):
            return least(faces[items]) if kind == "inside" else -least(faces[items])
        levels = [self._plain_level(faces, item) for item in items]
        return functools.reduce(jnp.maximum if kind == "any" else jnp.minimum, levels)

    def _slopes(self, x: Point) -> Float[Array, " faces"]:
        """The size of each level's gradient, which has no derivative. A box's and a ball's are distances."""
        slopes = [
            length(jax.grad(part.inside)(x))[None]
            if isinstance(part, Surface)
            else jnp.ones_like(part.level(x))
            for shape in self.shapes
            for part in shape.parts
        ]
        return stop_gradient(jnp.concatenate(slopes))  # type: ignore[no-any-return]

    def _crosses(self, x: Point, inside: Array, pick: Bool[Array, " faces"]) -> Bool[Array, ""]:
        """Whether the way to the picked face leads across the boundary."""
        level, normal = jax.value_and_grad(lambda x: picked([pick], [jnp.concatenate(self._faces(x))]))(x)
        side, distance = jnp.where(level < 0, -1, 1), jnp.abs(level) / length(normal)
        way = -side * normal / length(normal)
        beyond = (1 + _BEYOND) * distance + _rounding(x + distance * way).max()
        faces = self._faces(x + beyond * way)
        # On a curved face that may fall short, so its own level is told to have changed sign.
        levels = jnp.split(jnp.where(pick, -side, jnp.concatenate(faces)), np.cumsum([*map(len, faces[:-1])]))
        return jnp.isfinite(level) & ((self._plain_level(levels) > 0) != inside)


def _rounding(x: Point) -> Point:
    return _ROUNDINGS * np.finfo(x.dtype).eps * jnp.abs(x) + 1e-30
