"""The domains that users write. `geometry` holds what the solvers compute with them."""

import functools
import operator
from typing import Any

import numpy as np

from jaxbdsde.jax_tools.module import Module
from jaxbdsde.model import checks
from jaxbdsde.typing import Level, Numbers, PointLike, ScalarLike


class Domain(Module):
    """An open set. `a & b` is the intersection of two, `a | b` their union, and `a - b` is a without b."""

    def __and__(self, other: "Domain") -> "Domain":
        if not isinstance(other, Domain):
            return NotImplemented
        return Intersection(self.pieces() + other.pieces())

    def __or__(self, other: "Domain") -> "Domain":
        return Union((self, other)) if isinstance(other, Domain) else NotImplemented

    def __sub__(self, other: "Domain") -> "Domain":
        return self & outside(other) if isinstance(other, Domain) else NotImplemented

    def pieces(self) -> tuple["Domain", ...]:
        """The domains whose intersection this is."""
        return (self,)


class Box(Domain):
    """The points with `lower < x < upper`. The bounds broadcast to x's shape and may be infinite."""

    lower: Numbers
    upper: Numbers

    def __init__(self, lower: PointLike, upper: PointLike) -> None:
        self.lower = checks.real("lower", lower, infinite=True)
        self.upper = checks.real("upper", upper, infinite=True)
        checks.ordered(self.lower, self.upper)


class Ball(Domain):
    """The points nearer to `center` than `radius`. The centre broadcasts to x's shape."""

    center: Numbers
    radius: Numbers

    def __init__(self, center: PointLike, radius: ScalarLike) -> None:
        self.center = checks.real("center", center)
        self.radius = checks.positive("radius", radius)
        if np.ndim(self.center) > 1:
            raise ValueError(f"`center` must be a scalar or a vector, got shape {np.shape(self.center)}")


class LevelSet(Domain):
    """The points with `inside(x, p) > 0`, a smooth function whose gradient is not zero on the boundary."""

    inside: Level

    def __init__(self, inside: Level) -> None:
        self.inside = checks.function("inside", inside, "x, p")


class Intersection(Domain):
    """The points that lie in every one of `parts`."""

    parts: tuple[Domain, ...]

    def pieces(self) -> tuple[Domain, ...]:
        return self.parts


class Union(Domain):
    """The points that lie in any of `parts`, or on a face along which two of them touch."""

    parts: tuple[Domain, ...]


class Outside(Domain):
    """The points that lie neither in `shape` nor on its boundary."""

    shape: Domain


def outside(domain: Domain) -> Domain:
    """By De Morgan's laws, so that an `Outside` holds only a box, a ball or a level set."""
    if isinstance(domain, Outside):
        return domain.shape
    if isinstance(domain, Union):
        return functools.reduce(operator.and_, map(outside, domain.parts))
    pieces = domain.pieces()
    if len(pieces) > 1:
        return Union(tuple(map(outside, pieces)))
    return Outside(domain) if pieces[0] is domain else outside(pieces[0])


def shapes_in(domain: Domain | None) -> list[Domain]:
    """The boxes, balls and level sets of which it is made."""
    found = []
    for piece in () if domain is None else domain.pieces():
        if isinstance(piece, Union):
            found += [shape for part in piece.parts for shape in shapes_in(part)]
        else:
            found.append(piece.shape if isinstance(piece, Outside) else piece)
    return found


def bounding_box(domain: Domain | None, dimension: int) -> tuple[np.ndarray, np.ndarray] | None:
    """Bounds around the domain, infinite where none is known; None if they are being traced."""
    lower, upper = np.full(dimension, -np.inf), np.full(dimension, np.inf)
    for piece in () if domain is None else domain.pieces():
        if isinstance(piece, Box):
            low, high = checks.concrete(piece.lower), checks.concrete(piece.upper)
        elif isinstance(piece, Ball):
            center, radius = checks.concrete(piece.center), checks.concrete(piece.radius)
            low, high = (
                (None, None) if center is None or radius is None else (center - radius, center + radius)
            )
        elif isinstance(piece, Union):
            boxes: list[Any] = [bounding_box(part, dimension) for part in piece.parts]
            low, high = (np.min(boxes, 0)[0], np.max(boxes, 0)[1]) if all(boxes) else (None, None)
        else:
            continue
        if low is None or high is None:
            return None
        lower, upper = np.maximum(lower, low), np.minimum(upper, high)
    return lower, upper
