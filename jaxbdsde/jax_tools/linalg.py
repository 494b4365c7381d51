"""Inverses and factorisations, safe under any `vmap`."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import linalg
from jaxtyping import Array, Float

from jaxbdsde.jax_tools.lapack import in_turn
from jaxbdsde.jax_tools.products import matmul
from jaxbdsde.jax_tools.settings import own_settings

Square = Float[Array, "n n"]

_ROW_BY_ROW = 100  # A matrix up to this size stays in the nearest cache.
_BLOCK = 64  # The rows of a larger one that are eliminated together.


@jax.custom_jvp
def inverse(matrix: Square) -> Square:
    """The inverse of any regular matrix."""
    return in_turn(jnp.linalg.inv)(matrix)


@jax.custom_jvp
def definite_inverse(matrix: Square) -> Square:
    """The inverse of a matrix that needs no pivoting: up to the scale of its rows, x' A x > 0.

    A CPU does without LAPACK, which takes longer to load than this to compile, and is no faster.
    """
    return jax.lax.platform_dependent(matrix, cpu=_eliminated, default=jnp.linalg.inv)


def _eliminated(matrix: Square) -> Square:
    """By Gauss and Jordan, in place: columns of the identity take the place of those that are cleared."""
    n = len(matrix)
    blocks = n if n <= _ROW_BY_ROW else -(-n // _BLOCK)
    width = -(-n // blocks)
    index = np.arange(blocks * width, dtype=np.int32)

    def eliminate(j: Array, a: Square) -> Square:
        rows, columns = (jax.lax.dynamic_slice_in_dim(a, j * width, width, axis) for axis in (0, 1))
        pivot, here = jax.lax.dynamic_slice_in_dim(rows, j * width, width, 1), index // width == j
        rows = jnp.where(here, (index % width == index[:width, None]).astype(a.dtype), rows)
        if width == 1:
            rows /= pivot
            return jnp.where(here[:, None], rows, jnp.where(here, 0, a) - columns * rows)
        rows = _product(_eliminated(pivot), rows)
        cleared = jnp.where(here, 0, a) - _product(columns, rows)
        return jax.lax.dynamic_update_slice_in_dim(cleared, rows, j * width, 0)

    if len(index) > n:
        matrix = jnp.where(
            (index[:, None] == jnp.asarray(index)) & (index >= n), 1, jnp.pad(matrix, (0, len(index) - n))
        )
    return jax.lax.fori_loop(0, blocks, eliminate, matrix)[:n, :n]


@jax.custom_jvp
def definite_solve(matrix: Square, right: Float[Array, "n q"]) -> Float[Array, "n q"]:
    """For a small positive definite matrix. A CPU does without LAPACK, as in `definite_inverse`."""
    return jax.lax.platform_dependent(
        matrix, right, cpu=_swept, default=lambda matrix, right: cho_solve(cholesky(matrix), right)
    )


def _swept(matrix: Square, right: Array) -> Array:
    """Unlike a product with the inverse, eliminating in the right side too leaves a small residual."""
    n = len(matrix)

    def eliminate(j: Array, a: Array) -> Array:
        row, column = (jax.lax.dynamic_slice_in_dim(a, j, 1, axis) for axis in (0, 1))
        row /= jax.lax.dynamic_slice_in_dim(row, j, 1, 1)
        return jnp.where(jax.lax.iota(j.dtype, n)[:, None] == j, row, a - column * row)

    return jax.lax.fori_loop(0, n, eliminate, jnp.concatenate([matrix, right], 1))[:, n:]


@definite_solve.defjvp
@own_settings()
def _definite_solve_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    (matrix, right), (moved, change) = primals, tangents
    solution = definite_solve(matrix, right)
    return solution, jax.lax.custom_linear_solve(
        functools.partial(matmul, matrix),
        change - matmul(moved, solution),
        lambda _, right: definite_solve(matrix, right),
        symmetric=True,
    )


def _inverse_jvp(invert: Callable[[Square], Square], primals: Any, tangents: Any) -> tuple[Square, Square]:
    result = invert(*primals)
    return result, -_product(result, tangents[0], result)


inverse.defjvp(functools.partial(_inverse_jvp, inverse))
definite_inverse.defjvp(functools.partial(_inverse_jvp, definite_inverse))


@jax.custom_jvp
def log_determinant(matrix: Square) -> Array:
    """The logarithm of the determinant's absolute value."""
    return in_turn(jnp.linalg.slogdet)(matrix)[1]


@log_determinant.defjvp
def _log_determinant_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    return log_determinant(*primals), jnp.sum(inverse(*primals).T * tangents[0])


def cholesky(matrix: Square) -> Square:
    """The lower triangular L with L L' = matrix; NaN if there is none."""
    return in_turn(jnp.linalg.cholesky)(matrix)


def solve_lower(factor: Square, right: Array, transpose: bool = False) -> Array:
    """The x with L x = right, or L' x = right, for the lower triangle L of `factor`."""
    return in_turn(functools.partial(linalg.solve_triangular, trans=int(transpose), lower=True))(
        factor, right
    )


def cho_solve(factor: Square, right: Array) -> Array:
    """The x with L L' x = right."""
    return solve_lower(factor, solve_lower(factor, right), transpose=True)


def _product(*factors: Array) -> Array:
    return functools.reduce(matmul, factors)
