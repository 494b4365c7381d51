"""A problem in the solvers' terms: backward in time, with flat shapes, and all its numbers as arrays."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxbdsde.jax_tools.derivatives import with_gradient
from jaxbdsde.jax_tools.module import Plain
from jaxbdsde.jax_tools.tracing import Shape, Traced, as_array, trace
from jaxbdsde.model import checks
from jaxbdsde.model.diffusion import Sigma, times_sigma
from jaxbdsde.model.faces import geometry_of
from jaxbdsde.model.geometry import Geometry, Point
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

    horizon: Array
    geometry: Geometry
    functions: dict[str, Traced]
    shapes: Shapes = eqx.field(static=True)
    forward_time: bool = eqx.field(static=True)
    jump_times: Float[Array, " jumps"] | None = None  # On the user's clock.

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
        return (
            self._call("boundary", (self.shapes.k,), t, x)
            if "boundary" in self.functions
            else self.terminal(x)
        )

    def reads(self, name: str, argument: str) -> bool:
        """Whether the user's function `name` depends on its argument t, x, y or z."""
        return name in self.functions and self.functions[name].code.reads["txyz".index(argument)]

    @property
    def reacts(self) -> bool:
        """Whether there is a driver or a noise."""
        return "driver" in self.functions or "noise" in self.functions

    @property
    def reads_z(self) -> bool:
        return self.reads("driver", "z") or self.reads("noise", "z")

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
    functions["terminal"] = traced(
        "initial" if problem.forward_time else "terminal",
        problem.terminal,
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
    geometry = geometry_of(
        problem.domain,
        shapes.d,
        dtype,
        lambda fn: traced("inside", fn, {"x": x}, lambda s: False, "a scalar"),
    )
    horizon = as_array(checks.duration("horizon", problem.horizon), dtype)
    jump_times = None if problem.jump_times is None else as_array(problem.jump_times, dtype).reshape(-1)
    return Equation(horizon, geometry, functions, shapes, problem.forward_time, jump_times)
