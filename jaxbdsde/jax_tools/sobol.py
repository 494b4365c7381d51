"""Scrambled Sobol points, as normals.

SciPy holds the table of S. Joe and F. Kuo. A point is scrambled by a hash in which each digit depends only on
those before it, which is Owen's nested scrambling, so means over the points are unbiased.
"""

import functools
import importlib.util
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax import lax
from jaxtyping import Array, Float, UInt32

from jaxbdsde.jax_tools import draws
from jaxbdsde.jax_tools.fusion import fusion_barrier

_HALVES = (16, 0x0000FFFF), (8, 0x00FF00FF), (4, 0x0F0F0F0F), (2, 0x33333333), (1, 0x55555555)


def scrambles(key: draws.Key, count: int) -> tuple[UInt32[Array, " count"], UInt32[Array, " count"]]:
    """The random words for so many coordinates."""
    return fusion_barrier(draws.path_words(key, lax.iota(np.uint32, count)))  # type: ignore[no-any-return]


@functools.partial(jax.jit, static_argnums=(2, 3, 4))
def normals(
    words: Any, index: UInt32[Array, " n"], points: int, aligned: bool, dtype: Any
) -> Float[Array, "count n"]:
    """These out of so many `points`, with one coordinate for each of the `scrambles`.

    If they are `aligned`, the indices run on from a multiple of their number, a power of two.
    """
    digits: Any
    first, second = (word[:, None] for word in words)
    low = (len(index) - 1).bit_length() * aligned
    table, digits = (
        directions(len(first), max((points - 1).bit_length(), low, 1)),
        np.zeros((1, 1), np.uint32),
    )
    for column in table[:low, :, None]:
        digits = np.concatenate(np.broadcast_arrays(digits, digits ^ column), 1)
    chosen = (index[:1] if aligned else index) >> np.arange(low, len(table), dtype=np.uint32)[
        :, None, None
    ] & 1
    digits = (
        lax.reduce_xor(chosen * table[low:, :, None], (0,)) ^ digits
    )  # The leading one is the lowest bit.
    # Products and sums carry only upward. Each step can be undone, so the result is uniform.
    digits = ((digits ^ digits * np.uint32(0x3D20ADEA)) + first) * (second | np.uint32(1))
    for factor in 0x05526C56, 0x53A22864:
        digits ^= digits * np.uint32(factor)
    for shift, mask in np.array(_HALVES, np.uint32):
        digits = (digits >> shift) & mask | (digits & mask) << shift
    return draws.as_normals(digits, dtype)


@functools.cache
def directions(count: int, bits: int) -> np.ndarray:
    """Those of each bit of the index and each coordinate, with their leading digit in the lowest bit."""
    polynomials, starts = _table(count)
    degrees = np.log2(polynomials).astype(int)
    numbers, rows = np.ones((bits, count), np.int64), np.arange(count)
    for j in range(1, bits):
        new = numbers[np.maximum(j - degrees, 0), rows]
        for i in range(1, j + 1):
            used = (i <= degrees) & (polynomials >> np.maximum(degrees - i, 0) & 1 == 1)
            new = new ^ used * (numbers[j - i] << i)
        numbers[j] = np.where(j < degrees, starts[:, min(j, starts.shape[1] - 1)], new)
    reverse = [sum((m >> i & 1) << (j - i) for i in range(j + 1)) for j, m in enumerate(numbers)]
    return np.array(reverse, np.uint32)


def _table(count: int) -> tuple[np.ndarray, np.ndarray]:
    """It is read from its file, since `scipy.stats` takes longer to import than a solve to compile."""
    folder = importlib.util.find_spec("scipy").submodule_search_locations[0]  # type: ignore[union-attr,index]
    with np.load(Path(folder, "stats", "_sobol_direction_numbers.npz")) as table:
        return table["poly"][:count].astype(np.int64), table["vinit"][:count].astype(np.int64)
