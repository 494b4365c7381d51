"""A function with its kinks and jumps rounded off, by as much as their arguments are uncertain.

Each maximum, minimum, absolute value and comparison is replaced by nearly its mean under a normal error of
its argument. So the result is close to the mean of the function under noise, at the cost of one evaluation.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxbdsde.jax_tools.fingerprint import equations
from jaxbdsde.jax_tools.programs import Assignment, Program, flattened
from jaxbdsde.jax_tools.tracing import Code, Shape, Traced

_SIDES = {"max": 1, "reduce_max": 1, "gt": 1, "ge": 1, "min": -1, "reduce_min": -1, "lt": -1, "le": -1}
_OF_ONE = "abs", "sign"
_OF_CHANCES: dict[str, Callable[..., Array]] = {
    "and": lambda a, b: a * b,
    "or": lambda a, b: a + b - a * b,
    "not": lambda a: 1 - a,
}
_MOST_KINKS = 8  # Any more stay sharp, since each lengthens the compilation.
_LOGISTIC = 1.7  # With this slope, the logistic function is within 0.01 of the normal distribution function.
_NARROWEST = 1e-15  # The square of its inverse is still within float32.


class Blur(NamedTuple):
    """The mean and the standard deviation of the error in a kink's argument."""

    shift: Array
    width: Array


class _Chance(NamedTuple):
    """The result of a comparison, and the chance that it is true."""

    sharp: Array
    soft: Array


def kink_shapes(fn: Traced) -> list[Shape]:
    """Those of the arguments of the kinks that `smoothed` rounds off."""
    return list(analysed(fn.code)[1].values())


def smoothed(
    fn: Traced, at: Array | tuple[Array, ...], blurs: Sequence[Blur] | None
) -> tuple[Array, list[Array]]:
    """The value `at` one argument or several, and the argument of each kink. With no `blurs` it is sharp."""
    program, kinks = analysed(fn.code)
    arguments: list[Array] = []

    def meaning(operation: Assignment, *given: Any) -> list[Any]:
        values = [a.sharp if isinstance(a, _Chance) else a for a in given]
        if operation.outputs[0] in kinks:
            arguments.append(values[0] if len(values) == 1 else values[0] - values[1])
            if blurs is not None:
                return [_rounded(operation, values, arguments[-1], blurs[len(arguments) - 1])]
        found = operation(*values)
        if operation.name in _OF_CHANCES and (chances := [a.soft for a in given if isinstance(a, _Chance)]):
            soft = [a.soft if isinstance(a, _Chance) else jnp.asarray(a, chances[0].dtype) for a in given]
            return [_Chance(found[0], _OF_CHANCES[operation.name](*soft))]
        if not given or not isinstance(given[0], _Chance) or not is_real(operation.equation.outvars[0]):
            return found
        if operation.name == "convert_element_type":
            return [given[0].soft.astype(found[0].dtype)]
        if operation.name == "select_n":
            gap = values[2] - values[1]
            return [found[0] + (given[0].soft - values[0]) * jnp.where(lax.is_finite(gap), gap, 0)]
        return found

    inputs = fn.inputs(*at) if isinstance(at, tuple) else fn.inputs(at)
    return program.run([*fn.constants, *inputs], meaning)[0], arguments


def blur_for(argument: Array, width: Array) -> Blur:
    """With no shift and no derivative. Where the width is zero, the kink stays as good as sharp."""
    least = jnp.finfo(argument.dtype).eps * jnp.abs(argument) + _NARROWEST
    return Blur(jnp.zeros((), argument.dtype), lax.stop_gradient(jnp.fmax(width, least)))


def smoothed_in_x(fn: Traced, x: Array, widths: Array) -> Array:
    """A function of x alone, with each kink rounded off over these widths along the axes."""
    plain, x = lax.stop_gradient(fn), jnp.ravel(x)

    def arguments(x: Array) -> Any:
        return (smoothed(plain, x, None)[1],) * 2

    slopes, values = jax.jacfwd(arguments, has_aux=True)(lax.stop_gradient(x))
    sizes = (jnp.sqrt(jnp.sum((slope * widths) ** 2, -1)) for slope in slopes)
    return smoothed(fn, x, [*map(blur_for, values, sizes)])[0]


def with_derivatives_of(smooth: Array, sharp: Array) -> Array:
    """The value of `sharp`."""
    change = jnp.where(jnp.isfinite(smooth), smooth - lax.stop_gradient(smooth), 0)
    return lax.stop_gradient(sharp) + change


def _rounded(operation: Assignment, values: list[Any], argument: Array, blur: Blur) -> Any:
    side, moved = _SIDES.get(operation.name, 1), argument + blur.shift
    if operation.name.startswith("reduce"):
        axes = operation.equation.params["axes"]
        # It is a race of the two largest, each of which has this error.
        rate = side * _LOGISTIC * lax.rsqrt(2 * jnp.mean(blur.width**2))
        top = lax.stop_gradient(jnp.max(rate * moved, axes, keepdims=True))
        return (jnp.log(jnp.sum(jnp.exp(rate * moved - top), axes)) + top.squeeze(axes)) / rate
    rate = side * _LOGISTIC / blur.width
    if operation.name == "abs":
        return 2 * jax.nn.softplus(rate * moved) / rate - moved
    if operation.name == "sign":
        return jnp.tanh(rate * moved / 2)
    if operation.name in ("max", "min"):
        return values[1] + jax.nn.softplus(rate * moved) / rate
    return _Chance(operation(*values)[0], jax.nn.sigmoid(rate * moved))


@functools.lru_cache(maxsize=64)
def analysed(code: Code) -> tuple[Program, dict[int, Shape]]:
    """The program; and by the slot of each kink's result, the shape of its argument."""
    program, kinks = flattened(code.jaxpr, _short_rule), dict[int, Shape]()
    moving = {len(code.jaxpr.constvars) + i for i in range(len(code.arguments))}
    for operation in program.operations:
        if moving.intersection(operation.inputs):
            moving.update(operation.outputs)
            atoms = operation.equation.invars
            if operation.name in (*_SIDES, *_OF_ONE) and is_real(atoms[0]) and len(kinks) < _MOST_KINKS:
                kinks[operation.outputs[0]] = jnp.broadcast_shapes(*(a.aval.shape for a in atoms))
    return program, kinks


def _short_rule(equation: Any) -> Any:
    """That of a function like `relu`. A longer one, like `softplus`, may be smooth for all its kinks."""
    short = equation.primitive.name == "custom_jvp_call" and len(list(equations([equation]))) <= 3
    return equation.params["call_jaxpr"] if short else None


def is_real(variable: Any) -> bool:
    return bool(jnp.issubdtype(variable.aval.dtype, jnp.floating))
