"""A problem in the solvers' terms: backward in time, with flat shapes, and all its numbers as arrays."""

import dataclasses
import itertools
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxbdsde.errors import InputFault
from jaxbdsde.jax_tools.derivatives import with_gradient
from jaxbdsde.jax_tools.module import Plain
from jaxbdsde.jax_tools.staging import factors
from jaxbdsde.jax_tools.tracing import Shape, Traced, as_array, trace
from jaxbdsde.model import checks
from jaxbdsde.model.diffusion import Sigma, times_sigma
from jaxbdsde.model.faces import geometry_of
from jaxbdsde.model.geometry import Geometry, Point
from jaxbdsde.model.motion import Slot, frozen, slots_in
from jaxbdsde.model.problem import Problem

Value = Float[Array, " k"]
Slope = Float[Array, "k m"]


@dataclasses.dataclass(frozen=True)
class Shapes:
    """The user's shapes of x, y, B and W, and their sizes d, k, m and l."""

    x: Shape
    y: Shape
    b: Shape
    w: Shape | None

    @property
    def d(self) -> int:
        return math.prod(self.x)

    @property
    def k(self) -> int:
        return math.prod(self.y)

    @property
    def m(self) -> int:
        return math.prod(self.b)

    @property
    def l(self) -> int:  # noqa: E743
        return 0 if self.w is None else math.prod(self.w)


class Equation(Plain):
    """The coefficients b, sigma, f, g and Phi at one point."""

    horizon: Array  # Where that is `endless`, a time scale of the solver's choosing.
    geometry: Geometry  # The faces that act at all times; if they move, where they are at time 0.
    functions: dict[str, Traced]
    shapes: Shapes = eqx.field(static=True)
    forward_time: bool = eqx.field(static=True)
    jump_times: Float[Array, " jumps"] | None = None  # On the user's clock, as all lists of times are.
    exercise_times: Float[Array, " dates"] | None = None
    monitoring_times: Float[Array, " dates"] | None = None
    watched: Geometry | None = None  # The faces that act at the `monitoring_times`. They may have slots.
    motion: Geometry | None = None  # `geometry` with its slots, if it has any.
    endless: bool = eqx.field(static=True, default=False)
    stratonovich: bool = eqx.field(static=True, default=False)  # False if there is no noise.

    def at(self, t: Array) -> "Equation":
        """With the `geometry` of this time."""
        if self.motion is None:
            return self
        return dataclasses.replace(self, geometry=frozen(self.motion, self.functions, self.clock(t)))

    def watched_at(self, t: Array) -> Geometry:
        assert self.watched is not None
        return frozen(self.watched, self.functions, self.clock(t))

    def b(self, t: Array, x: Point) -> Point:
        return self._call("drift", (self.shapes.d,), t, x)

    def sigma(self, t: Array, x: Point) -> Sigma:
        shape = self.functions["diffusion"].code.shape
        return self._call("diffusion", shape if len(shape) == 2 else (self.shapes.d,), t, x)

    def f(self, t: Array, x: Point, y: Value, z: Slope) -> Value:
        return self._call("driver", (self.shapes.k,), t, x, y, z)

    def g(self, t: Array, x: Point, y: Value, z: Slope) -> Float[Array, "k l"]:
        return self._call("noise", (self.shapes.k, self.shapes.l), t, x, y, z)

    def terminal(self, x: Point) -> Value:
        return self.functions["terminal"](x).reshape(self.shapes.k)

    def boundary(self, t: Array, x: Point) -> Value:
        """The limit of u at an exit. Whoever may stop at any time does so just before a poor one."""
        value = self.paid_outside(t, x)
        return jnp.maximum(value, self.obstacle(t, x)) if self.is_american else value

    def paid_outside(self, t: Array, x: Point) -> Value:
        return (
            self._call("boundary", (self.shapes.k,), t, x)
            if "boundary" in self.functions
            else self.terminal(x)
        )

    def flux(self, t: Array, x: Point, y: Value) -> Value:
        return self._call("flux", (self.shapes.k,), t, x, y)

    def obstacle(self, t: Array, x: Point) -> Value:
        return self._call("obstacle", (1,), t, x)

    @property
    def is_american(self) -> bool:
        """Whether an obstacle holds at all times."""
        return "obstacle" in self.functions and self.exercise_times is None

    @property
    def stops(self) -> bool:
        """Whether X can be stopped at any time."""
        return len(self.geometry.parts) > self.geometry.mirrors

    def boundary_reads(self, argument: str) -> bool:
        """Whether `boundary` depends on t or x through a function other than the terminal one."""
        return self.reads("boundary", argument) or (self.is_american and self.reads("obstacle", argument))

    @property
    def has_level_boundary(self) -> bool:
        """Whether X can be stopped, and is then paid the same wherever that is."""
        return self.stops and "boundary" in self.functions and not self.boundary_reads("x")

    def reads(self, name: str, argument: str) -> bool:
        """Whether the user's function `name` depends on its argument t, x, y or z."""
        return name in self.functions and self.functions[name].code.reads["txyz".index(argument)]

    def is_curved_in_x(self, name: str) -> bool:
        """Whether the slope in x of the drift or the diffusion depends on x."""
        return self.reads(name, "x") and self.functions[name].slope_reads(1)[1]

    @property
    def reacts(self) -> bool:
        """Whether there is a driver or a noise."""
        return "driver" in self.functions or "noise" in self.functions

    @property
    def reads_z(self) -> bool:
        return self.reads("driver", "z") or self.reads("noise", "z")

    @property
    def has_modes(self) -> bool:
        """Whether g is written as a(t, x, y) times a vector of functions of x, one for each noise."""
        if not self.shapes.w or self.reads("noise", "z"):
            return False
        return factors(self.functions["noise"].code) is not None

    @property
    def transports(self) -> bool:
        """Whether W moves X on top of B. In Ito's sense it takes the place of a part of B."""
        return self.stratonovich and self.reads("noise", "z")

    def variation(self, h: Array) -> Array | None:
        """What the integral takes off the square of an increment of W over h."""
        return None if self.stratonovich else h

    def with_z(
        self, t: Array, u: Callable[[Array], Array], x: Float[Array, "n d"]
    ) -> tuple[Float[Array, "n ..."], Float[Array, "n ... m"]]:
        """The values of a function that works row by row, and its gradient times sigma."""
        values, gradients = with_gradient(u, x)
        return values, jax.vmap(lambda x, gradient: times_sigma(self.sigma(t, x), gradient))(x, gradients)

    def clock(self, t: Array) -> Array:
        """The solvers' time as the user's, or the user's as the solvers'."""
        return self.horizon - t if self.forward_time else t

    def _call(self, name: str, shape: Shape, t: Array, *state: Array) -> Array:
        if name not in self.functions:
            return jnp.zeros(shape, state[0].dtype)
        value = self.functions[name](self.clock(t), *state)
        return jnp.broadcast_to(value, shape) if value.ndim == 0 else value.reshape(shape)


EXTENSIONS = (
    "`obstacle`",
    "`monitoring_times`",
    "reflecting faces",
    "a domain that moves",
    "an infinite horizon",
    "`stratonovich`",
)


def extensions(equation: Equation) -> list[str]:
    """What it has beyond a fixed domain, a finite horizon and Ito's integral."""
    has = (
        "obstacle" in equation.functions,
        equation.watched is not None,
        equation.geometry.mirrors > 0,
        equation.motion is not None,
        equation.endless,
        equation.stratonovich,
    )
    return list(itertools.compress(EXTENSIONS, has))


def equation_of(problem: Problem, x: Shape, w: Shape | None, dtype: Any) -> Equation:
    """Trace each of the problem's functions once, and check the shape that it returns."""
    functions: dict[str, Traced] = {}

    def traced(name: str, fn: Any, arguments: dict[str, Shape], allowed: Any, expected: str) -> Traced:
        result = trace(name, fn, arguments, problem.params, dtype)
        shape = result.code.shape
        if shape != () and not allowed(shape):
            raise ValueError(f"`{name}` must return {expected}, got shape {shape}")
        return result

    def add(name: str, arguments: dict[str, Shape], shape: Shape, meaning: str) -> None:
        if getattr(problem, name) is not None:
            expected = f"a scalar or {meaning}, {shape}" if shape else f"a scalar ({meaning}, ())"
            functions[name] = traced(name, getattr(problem, name), arguments, lambda s: s == shape, expected)

    place: dict[str, Shape] = {"t": (), "x": x}
    endless = checks.is_endless(problem.horizon)
    functions["terminal"] = traced(
        "boundary" if endless else "initial" if problem.forward_time else "terminal",
        problem.terminal or _nothing_like(problem, x, dtype),
        {"x": x},
        lambda s: len(s) == 1 and s[0] > 0,
        "a scalar or a vector of shape (k,)",
    )
    functions["diffusion"] = traced(
        "diffusion",
        problem.diffusion,
        place,
        lambda s: s == x or (len(s) == 2 and s[:1] == x and s[1] > 0),
        f"a scalar, x's shape {x} or a matrix ({x[0]}, m)" if x else "a scalar, since x is one",
    )
    y, sigma = functions["terminal"].code.shape, functions["diffusion"].code.shape
    shapes = Shapes(x, y, sigma[1:] if len(sigma) == 2 else x, w)
    state = {**place, "y": y, "z": y + shapes.b}
    add("drift", place, x, "x's shape")
    add("boundary", place, y, "y's shape")
    add("driver", state, y, "y's shape")
    add("noise", state, y + (w or ()), "the shape of y followed by that of one row of `dw`")
    add("flux", {**place, "y": y}, y, "y's shape")
    add("obstacle", place, y, "y's shape")
    if "obstacle" in functions and shapes.k > 1:
        raise ValueError(f"`obstacle` needs a scalar y, but y has shape {y}")

    def bind(name: str, fn: Any, shape: Shape | None) -> Slot:
        if shape is None:
            found = traced(name, fn, place, lambda s: False, "a scalar")
        else:
            expected = f"a scalar or x's {shapes.d} coordinate(s)" if shape else "a scalar"
            traced(name, fn, {"t": ()}, lambda s: bool(shape) and s in ((1,), shape), expected)
            found = trace(name, lambda t, x, p: fn(t, p), place, problem.params, dtype)
        functions[key := f"{name} {len(functions)}"] = found
        return Slot(key, shape)

    faces = geometry_of(
        problem.domain,
        shapes.d,
        dtype,
        lambda fn: traced("inside", fn, {"x": x}, lambda s: False, "a scalar"),
        bind,
    )
    watched = None
    if problem.monitoring_times is not None:
        faces, watched = faces.reflecting, faces.exits
        if not watched.parts:
            raise ValueError("`monitoring_times` needs a `domain` with a finite bound")
    if "flux" in functions and not faces.mirrors:
        raise ValueError("`flux` needs a wall to cross, but no reflecting bound is finite")
    horizon = as_array(1.0 if endless else checks.duration("horizon", problem.horizon), dtype)
    jumps, exercise, watch = (
        None if given is None else as_array(given, dtype).reshape(-1)
        for given in (problem.jump_times, problem.exercise_times, problem.monitoring_times)
    )
    motion, forward_time = faces if slots_in(faces) else None, problem.forward_time and not endless
    equation = Equation(
        horizon, faces, functions, shapes, forward_time, jumps, exercise, watch, watched, motion, endless
    )
    if problem.stratonovich and "noise" in functions:
        equation = dataclasses.replace(equation, stratonovich=True)
    if endless:
        _check_steady(equation)
    return equation.at(np.zeros((), dtype))  # type: ignore[arg-type]


def _nothing_like(problem: Problem, x: Shape, dtype: Any) -> Callable[..., Any]:
    """A steady state is the limit of long horizons, with zero for their terminal data."""
    shape: Shape = ()
    if problem.boundary is not None:
        shape = trace("boundary", problem.boundary, {"t": (), "x": x}, problem.params, dtype).code.shape
    return lambda x, p: jnp.zeros(shape, x.dtype)


def _check_steady(equation: Equation) -> None:
    for name in equation.functions.keys() - {"terminal"}:
        if equation.reads(name, "t"):
            raise ValueError(f"`{name}` depends on t, which it cannot with an infinite horizon")
    fades = equation.reads("driver", "y") or equation.reads("flux", "y") or equation.is_american
    if not (equation.stops or fades):
        raise InputFault(
            "`horizon` is infinite, but X has no exit, and neither the driver nor a flux reads y: the "
            "problem has no finite solution, or no single one"
        )
