"""What a basis is: it spans a space on given points, and the space fits functions to targets there."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
from jaxtyping import Array, Bool, Float

from jaxbdsde.jax_tools.module import Module
from jaxbdsde.jax_tools.sample import Sample

Points = Float[Array, "n d"]
Values = Float[Array, "n q"]
BatchFunction = Callable[[Points], Values]  # It works row by row.


class Fit(eqx.Module):
    """A fitted function."""

    @abc.abstractmethod
    def __call__(self, x: Points) -> Values:
        """Its values at a batch of points."""

    def at(self, x: Float[Array, " d"]) -> Float[Array, " q"]:
        """Its value at one point."""
        return self(x[None])[0]

    @abc.abstractmethod
    def is_finite(self) -> Bool[Array, ""]:
        """Whether its coefficients are."""


class Space(abc.ABC):
    """Functions on fixed points, ready for least squares."""

    @abc.abstractmethod
    def project(self, targets: Values) -> Values:
        """The least-squares fit to the targets, at the points themselves."""


class FeatureHints(eqx.Module):
    """What is known of the function to be fitted, for a basis to adapt to. None of it has a derivative."""

    @abc.abstractmethod
    def data(self, x: Points) -> Values:
        """Functions that it is likely to resemble."""

    @abc.abstractmethod
    def layers(self, x: Points) -> Values:
        """Functions that rise from 0 on the boundary to 1 inside; none if there is no boundary."""

    @abc.abstractmethod
    def sources(self, x: Points) -> Values:
        """Functions that vary in the same directions."""

    def indices_at(self, x: Float[Array, " d"]) -> Float[Array, " indices"]:
        """At one point, a few numbers of which it is likely to be a smooth function."""
        raise NotImplementedError

    def layers_at(self, x: Float[Array, " d"]) -> Float[Array, " layers"]:
        """The `layers` at one point."""
        raise NotImplementedError

    def slopes_miss_a_jump(self, first: Array) -> Array:
        """Whether the targets may jump, which their gradients do not show. The `first` read the data."""
        raise NotImplementedError

    def counts(self) -> tuple[int, int]:
        """How many indices there are, and how many layers."""
        raise NotImplementedError


@dataclasses.dataclass(frozen=True)
class DesignPoints:
    """The points of a regression at one time. Only the rows in `mask` count."""

    x: Points
    mask: Bool[Array, " n"]
    sample: Sample
    t: Array  # On the user's clock.
    hints: FeatureHints

    def mean(self, values: Array) -> Array:
        return self.sample.mean(values, self.mask)


@dataclasses.dataclass(frozen=True)
class BasisContext:
    """What a basis may need to know before a solve."""

    d: int
    steps: int
    bounds: tuple[Any, Any] | None  # Around the domain; None if they are being traced.
    dtype: Any
    trace: Callable[..., Any]  # Binds a user's function of (t, x, p).
    field: bool = False  # Whether u is wanted all over a region.
    on_cpu: bool = True
    batched: bool = False  # Whether a `vmap` makes many such solves at once.
    transport: float = 0.0  # How far Stratonovich's noise moves u, in spreads of X.
    wandering: float = 1.0  # A factor on that, for this path of W.


class Basis(Module):
    """A family of functions to regress on."""

    smooth: ClassVar[bool] = True

    def resolve(self, context: BasisContext) -> "Basis":
        """This basis with its defaults filled in and checked."""
        return self

    def size(self, d: int) -> int:
        """The number of functions. This and what follows are asked only of a resolved basis."""
        raise NotImplementedError

    def describe(self) -> str:
        """A short name for reports."""
        raise NotImplementedError

    def span(self, design: DesignPoints) -> Space:
        """The space that it spans on these points."""
        raise NotImplementedError

    def footprint(self, d: int) -> int:
        """The numbers that a regression holds, beside those for each point."""
        return 4 * self.size(d) ** 2

    def refined(self, d: int) -> "Basis | None":
        """A richer basis of the same kind, if there is one of a size that is practical."""
        return None


def checked_basis(basis: Basis | None) -> Basis | None:
    if basis is not None and not isinstance(basis, Basis):
        raise TypeError(
            f"`basis` must be Splines, Polynomials, Hypercubes, Features or Neural, got {basis!r}"
        )
    return basis
