"""Sines and cosines that a CPU can vectorise.

XLA calls the C library for each entry, which takes several times as long as all the rest of a step on a mesh.
In float32 these polynomials are as accurate, to within the rounding of their argument.
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

# Pi in three parts. The first two are short, so that their products with a whole number are exact.
_PI = (3.140625, 9.67502593994140625e-4, math.pi - 3.140625 - 9.67502593994140625e-4)
_SERIES = [(-1) ** j / math.factorial(2 * j + 1) for j in range(7)]  # To 1e-9, up to pi / 2.

# As a primitive, the polynomial is traced once, and not under every `vmap` and derivative around it.
_WAVE = core.Primitive("wave")


def sin(x: Array) -> Array:
    return _WAVE.bind(x, shift=0.0)


def cos(x: Array) -> Array:
    return _WAVE.bind(x, shift=0.5)


def sine_over_angle(angle: Array) -> Array:
    """sin(angle) / angle, for an angle of at most pi / 2."""
    square = angle * angle
    return functools.reduce(lambda total, c: total * square + c, _SERIES[::-1])  # type: ignore[return-value]


def _exact(x: Array, shift: float) -> Array:
    return jax.lax.cos(x) if shift else jax.lax.sin(x)


def _shifted_sine(x: Array, shift: float) -> Array:
    """sin(x + shift pi), from the nearest of its zeros."""
    if x.dtype != np.float32:
        return _exact(x, shift)
    turns = jnp.floor(x * (1 / math.pi) + (shift + 0.5))
    rest = functools.reduce(lambda rest, part: rest - (turns - shift) * part, _PI, x)
    # For an x so large that it is all rounding.
    rest = jax.lax.clamp(np.float32(-1.6), rest, np.float32(1.6))
    value = rest * sine_over_angle(rest)
    return jnp.where(jnp.floor(turns * 0.5) * 2 == turns, value, -value)


_WAVE.def_impl(_exact)
_WAVE.def_abstract_eval(lambda x, shift: x)
ad.defjvp(_WAVE, lambda change, x, shift: change * (-sin(x) if shift else cos(x)))
batching.defvectorized(_WAVE)
mlir.register_lowering(_WAVE, mlir.lower_fun(_exact, multiple_results=False))
mlir.register_lowering(_WAVE, mlir.lower_fun(_shifted_sine, multiple_results=False), "cpu")
