"""Random numbers addressed by the index of a path, so that they do not depend on how paths are split up.

The generator is counter-based: J. Salmon, M. Moraes, R. Dror and D. Shaw, "Parallel Random Numbers: As Easy
as 1, 2, 3", SC11 (2011).
"""

import enum
import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, UInt32

from jaxbdsde.jax_tools.fusion import fusion_barrier
from jaxbdsde.jax_tools.sines import sine_over_angle

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = np.uint32(0x1BD11BDA)
_GOLDEN = np.uint32(0x9E3779B9)
# By least squares: log2(1 + x) from 0 to 1; and sqrt(2) erfinv(u) / u, in sqrt(4 - log2(1 - u^2)) - 3.
_LOG2 = 3.1807273e-05, 1.4412689, -0.70571098, 0.40873417, -0.18773214, 0.043431324
_QUANTILE = 2.45330295, 1.38678255, 0.06853903, -0.10373915, 0.03556943, 0.00976725, -0.00976457, 0.00186147


Key = UInt32[Array, "2"]


class Use(enum.IntEnum):
    """What numbers are drawn for. Each use has keys of its own."""

    PATHS = 0
    STARTS = 1
    START_STEPS = 2
    FIRST_STEP = 3
    RESIDUALS = 4
    RESIDUAL_STARTS = 5
    SOBOL = 6
    LEARNING = 9
    FIELD = 10
    NOISE = 11
    PROCESS = 12


def root_key(key: Key) -> Key:
    """What `jax.random.bits` makes of the user's key, with no loop to compile.

    Fused into a loop over paths, the rounds are invariant, and LLVM takes a time exponential in their number.
    """
    words = threefry(key, np.zeros(2, np.uint32), np.arange(2, dtype=np.uint32))
    return fusion_barrier(jax.lax.bitwise_xor(*words))


def run_key(root: Key, run: Array) -> Key:
    """The key of a run. Threefry is a cipher, so keys that differ in any bit give unrelated numbers."""
    return root ^ (run.astype(jnp.uint32) * np.array([1, 0], np.uint32))


def run_of(key: Key, root: Key) -> UInt32[Array, ""]:
    """The number of the run that has this key."""
    return key[0] ^ root[0]


def key_for(key: Key, use: Use, step: Any = 0) -> Key:
    """The key of one use at one step of a run."""
    return key ^ (((jnp.asarray(step).astype(jnp.uint32) << 4) | int(use)) * np.array([0, 1], np.uint32))


@jax.jit
def threefry(key: Key, a: UInt32[Array, "..."], b: UInt32[Array, "..."]) -> tuple[Array, Array]:
    """The cipher behind `jax.random`, bit for bit, on the counter (a, b).

    `jax.random` cannot start at a given counter, and its loop over the rounds does not fuse on a CPU.
    """
    first, second = key[0], key[1]
    words = (first, second, first ^ second ^ _PARITY)
    a, b = a + first, b + second
    for group in range(1, 6):
        for rotation in _ROTATIONS[(group - 1) % 2]:
            a = a + b
            b = ((b << rotation) | (b >> (32 - rotation))) ^ a
        a, b = a + words[group % 3], b + words[(group + 1) % 3] + np.uint32(group)
    return a, b


def uniforms(key: Key, index: UInt32[Array, " n"], m: int, dtype: Any) -> Float[Array, "n m"]:
    """Independent uniform numbers in (0, 1)."""
    return _unit(_words(key, index, m)[0], dtype)


@functools.partial(jax.jit, static_argnums=(2, 3))
def normals(key: Key, index: UInt32[Array, " n"], m: int, dtype: Any) -> Float[Array, "n m"]:
    """Independent standard normals, by the Box-Muller transform."""
    a, b = _words(key, index, m)
    radius = jnp.sqrt(jnp.abs(2 * jnp.log(((a >> 1).astype(jnp.int32).astype(dtype) + 0.5) * 2.0**-31)))
    angle = (_unit(b, dtype) - 0.5) * math.pi
    # With a polynomial for the sine, every platform draws the same numbers, and a CPU vectorises them.
    return fusion_barrier(radius * angle * sine_over_angle(angle))


@functools.partial(jax.jit, static_argnums=(3, 4, 5))
def lattice(
    key: Key, group: UInt32[Array, " n"], member: UInt32[Array, " n"], members: int, m: int, dtype: Any
) -> Float[Array, "n m"]:
    """Normals for the pairs (xi, -xi), spread evenly over the members of each group, and over the groups.

    The first coordinate has one stratum of the negative half-line for each member. All else comes from a
    Kronecker sequence with a random shift, so means over the pairs are unbiased.
    """
    first = np.arange(m) == 0
    index = jnp.where(first, group[:, None], (group * members + member)[:, None])
    u = _unit(index * _irrationals(m) + fusion_barrier(_words(key, jnp.zeros(1, jnp.uint32), m)[0]), dtype)
    stratum = (member.astype(jnp.int32).astype(dtype)[:, None] + u) / members
    edge = float(np.finfo(dtype).eps)
    return fusion_barrier(
        math.sqrt(2) * jax.lax.erf_inv(jnp.clip(jnp.where(first, stratum, 2 * u) - 1, edge - 1, 1 - edge))
    )


@jax.jit
def path_words(key: Key, index: UInt32[Array, " n"]) -> tuple[Array, Array]:
    """For each path, the 64 random bits from which `stream` makes all its numbers."""
    a = _hashed(key[0] ^ _hashed(key[1]))
    b = _hashed(key[1] + _hashed(a))
    return _hashed(_hashed(index ^ a) + b), _hashed(_hashed(index + b) ^ a)


@functools.partial(jax.jit, static_argnums=(2, 3))  # Traced once for all its uses.
def stream(words: Any, position: Array, m: int, dtype: Any) -> Float[Array, " m"]:
    """One path's standard normals at a `position`, such as a step.

    Two rounds of a hash of the counter, each keyed by one word, cost a fifth of the cipher.
    """
    counters = jax.lax.iota(np.uint32, m) + position.astype(np.uint32) * np.uint32(m)
    return as_normals(_hashed(_hashed(words[0] + counters * _GOLDEN) ^ words[1]), dtype)


def as_normals(bits: Array, dtype: Any) -> Array:
    """The normal quantiles of the leading 24 of 32 random bits, so they reach 5.4.

    Two polynomials take half the time of `erf_inv`. They are within 1e-4 of it up to four standard
    deviations, and leave the variance within 1e-5.
    """
    lax = jax.lax
    u = ((bits >> np.uint32(7) | np.uint32(1)).astype(np.int32) - 2**24).astype(np.float32) * 2.0**-24
    word = lax.bitcast_convert_type((1 - u) * (1 + u), np.int32)
    fraction = (word & 0x7FFFFF).astype(np.float32) * 2.0**-23
    s = lax.sqrt((131 - (word >> 23)).astype(np.float32) - _polynomial(_LOG2, fraction)) - 3
    return fusion_barrier(u * _polynomial(_QUANTILE, s)).astype(dtype)  # type: ignore[no-any-return]


def _polynomial(coefficients: tuple[float, ...], x: Array) -> Array:
    return functools.reduce(lambda total, c: total * x + c, coefficients[-2::-1], coefficients[-1])  # type: ignore[arg-type,return-value]


def _hashed(bits: Array) -> Array:
    """Each bit of the input flips each of the output half of the time."""
    for shift, factor in np.array([(16, 0x21F0AAAD), (15, 0x735A2D97)], np.uint32):
        bits = (bits ^ (bits >> shift)) * factor
    return bits ^ (bits >> np.uint32(15))


def _words(key: Key, index: Array, m: int) -> tuple[Array, Array]:
    return threefry(key, index[:, None], jnp.arange(m, dtype=jnp.uint32)[None, :])


def _unit(bits: Array, dtype: Any) -> Array:
    return ((bits >> 9).astype(jnp.int32).astype(dtype) + 0.5) * 2.0**-23


def _irrationals(count: int) -> np.ndarray:
    """The golden ratio and the roots of the other primes, modulo 1, in 32-bit fixed point."""
    roots, n = [(1 + math.sqrt(5)) / 2], 2
    while len(roots) < count:
        if n != 5 and all(n % p for p in range(2, math.isqrt(n) + 1)):
            roots.append(math.sqrt(n))
        n += 1
    return (np.mod(roots, 1) * 2.0**32).astype(np.uint32) | np.uint32(1)
