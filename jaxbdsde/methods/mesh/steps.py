"""The linear part of each time step, built as seldom as the problem allows."""

import copy
import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array

from jaxbdsde.jax_tools.derivatives import stop_gradient
from jaxbdsde.jax_tools.linalg import definite_inverse
from jaxbdsde.jax_tools.recurrence import scan_first
from jaxbdsde.methods.mesh.forms import Coefficients, Form, Loads, Resolvent
from jaxbdsde.methods.mesh.galerkin import Penalty, System, mass
from jaxbdsde.methods.mesh.lenders import choose_lenders
from jaxbdsde.methods.mesh.space import SplineSpace
from jaxbdsde.model.equation import Equation
from jaxbdsde.scheme.exponential import GAMMA, Borrowed, Matrices, Propagator, Shortened, Stages
from jaxbdsde.scheme.generator import varies_in_time
from jaxbdsde.scheme.time_grid import TimeGrid

# Over the horizon, by dimension. Each doubling costs two products, so there are only as many as keep their
# error below that of the default cells.
_LEAST_SUBSTEPS = {1: 128, 2: 64}
# Where b or sigma reads t, the most entries of one matrix, over all the steps, that are built before the
# loop: all at once, or one after another. Beyond that, each pass over the steps builds them again.
_AT_ONCE, STORED = 2**22, 2**26
_DENSE = 5000  # Splines. Building the matrices costs 10 n^3 operations, which then outweighs the steps.


def is_dense(d: int, size: int) -> bool:
    """Whether the matrices of a step are formed. If not, one factorisation by blocks stands for them."""
    return d == 1 or size <= _DENSE


def least_doublings(d: int, steps: int) -> int:
    """A step has two to this power substeps."""
    return max(0, math.ceil(math.log2(_LEAST_SUBSTEPS.get(d, 16) / steps)))


class Piece(NamedTuple):
    """An item of a loop over the steps."""

    t: Array  # The midpoint.
    share: Array | None  # Of a whole step.
    built: Any  # Its `LinearStep`, the sources of one, the number of its lender, or None.


class LinearStep(NamedTuple):
    """One step of M c' = A c + s. `source` is the mean of s, and `rise` its change as the step goes back."""

    propagator: Propagator
    penalty: Penalty
    source: Loads | None
    rise: Loads | None


class LinearSteps:
    """Piece n of the grid is `self(item n of self.items)`.

    Where b or sigma reads t, only so many pieces as `lenders` build matrices; None means all. Each
    takes the mean of b and a at so many `samples` of time.
    """

    def __init__(
        self,
        space: SplineSpace,
        equation: Equation,
        grid: TimeGrid,
        doublings: int,
        dense: bool,
        lenders: int | None = None,
        samples: int = 2,
    ) -> None:
        self.space, self.equation, self.grid, self.is_dense = space, equation, grid, dense
        self._doublings, self._samples, count = doublings, samples, len(grid.dw)
        self._mass: Any = mass(space).matrix() if dense else mass(space)
        self.fixed: LinearStep | None = None
        self._lenders: Any = None
        self.items = pieces = Piece(grid.middles, grid.shares, None)
        if not varies_in_time(equation):
            self.fixed = self._built(dense, Piece(grid.middles[0], None, None))
            if self.fixed.rise is not None and count * space.closed.points.shape[1] <= _AT_ONCE:
                sources = jax.vmap(functools.partial(self._sources, self.fixed.penalty))
                self.items = pieces._replace(built=sources(pieces))
        elif lenders is not None and lenders < count:
            chosen, needed, assigned = choose_lenders(space, equation, grid, lenders)
            # A borrower's step is of second order whatever it borrows, so that needs no derivative.
            plain = self.constant()
            self._lenders = scan_first(
                needed,
                lambda _, piece: (None, (*plain._linear(dense, piece), plain.length(piece))),
                None,
                jax.tree.map(lambda a: a[chosen], plain.items),
            )[1]
            self.items = pieces._replace(built=assigned)
        elif dense and count * space.size**2 <= _AT_ONCE:
            self.items = pieces._replace(built=jax.vmap(functools.partial(self._built, True))(pieces))
        elif dense and count * space.size**2 <= STORED:
            build = jax.checkpoint(functools.partial(self._built, False), prevent_cse=False)
            self.items = pieces._replace(built=jax.lax.map(build, pieces))

    def __call__(self, piece: Piece) -> LinearStep:
        if self._lenders is not None:
            return self._with_source(*self._borrowed(piece), piece)
        if self.fixed is None:
            return piece.built or self._built(False, piece)
        step = self.fixed
        if step.rise is not None:
            step = LinearStep(*step[:2], *piece.built or self._sources(step.penalty, piece))
        return (
            step if piece.share is None else step._replace(propagator=Shortened(step.propagator, piece.share))
        )

    @property
    def substep(self) -> Array:
        return self.grid.h / 2**self._doublings

    def length(self, piece: Piece) -> Array:
        return self.grid.h if piece.share is None else self.grid.h * piece.share

    def constant(self) -> "LinearSteps":
        """The same steps, with no derivative."""
        other = copy.copy(self)
        vars(other).update(stop_gradient(vars(self)))
        return other

    def last(self) -> LinearStep:
        return self.fixed or self(jax.tree.map(lambda a: a[-1], self.items))

    def mass(self, c: Coefficients) -> Loads:
        """c M."""
        return c @ self._mass if self.is_dense else self._mass.apply(c)

    def _system(self, piece: Piece, penalty: Penalty | None = None) -> System:
        return System.of(self.space, self.equation, piece.t, self.length(piece), self._samples, penalty)

    def _built(self, formed: bool, piece: Piece) -> LinearStep:
        return self._with_source(*self._linear(formed, piece), piece)

    def _linear(self, formed: bool, piece: Piece) -> tuple[Propagator, Penalty]:
        """`formed` says whether Psi is to be a matrix."""
        (form, penalty), substep = self._system(piece), self.length(piece) / 2**self._doublings
        if not self.is_dense:
            resolvent = Partial(Resolvent.apply, Resolvent.of(self._mass, form, GAMMA * substep))
            return Stages(Partial(Form.apply, form), resolvent, substep, 2**self._doublings), penalty
        generator = form.matrix()
        inverse = definite_inverse(self._mass - GAMMA * substep * generator)
        if formed:
            return Matrices.of(generator, inverse, substep, self._doublings), penalty
        return Stages(
            Partial(_times, generator), Partial(_times, inverse), substep, 2**self._doublings
        ), penalty

    def _borrowed(self, piece: Piece) -> tuple[Propagator, Penalty]:
        lender, penalty, length = jax.tree.map(
            lambda a: jax.lax.dynamic_index_in_dim(a, piece.built, keepdims=False), self._lenders
        )
        ratio = self.length(piece) / length
        # The penalty is far stiffer than the rest, so the two steps must not differ in it.
        form, penalty = self._system(piece, jax.tree.map(lambda a: a / ratio, penalty))
        return Borrowed(lender, Partial(Form.apply, form), ratio), penalty

    def _with_source(self, propagator: Propagator, penalty: Penalty, piece: Piece) -> LinearStep:
        return LinearStep(propagator, penalty, *self._sources(penalty, piece))

    def _sources(self, penalty: Penalty, piece: Piece) -> tuple[Loads | None, Loads | None]:
        equation, t = self.equation, piece.t
        if not equation.geometry.parts:
            return None, None
        if not equation.reads("boundary", "t"):
            return penalty.loads(self.space, functools.partial(equation.boundary, t)), None

        def line(x: Array) -> Array:
            """Through the data at the step's two Gauss points."""
            late, early = (equation.boundary(t + side * self.length(piece) / 12**0.5, x) for side in (1, -1))
            return jnp.concatenate([(early + late) / 2, (early - late) * 3**0.5])

        source, rise = jnp.split(penalty.loads(self.space, line), 2)
        return source, rise


def _times(matrix: Array, rows: Array) -> Array:
    return rows @ matrix
