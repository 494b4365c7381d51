"""The law of X before its exit, from the transpose of the backward step.

A law is a row p such that E[u(X); X has not left] = p . c for any spline u with coefficients c.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxbdsde.jax_tools.fusion import long_total
from jaxbdsde.jax_tools.recurrence import scan_first
from jaxbdsde.methods.mesh.steps import LinearStep, LinearSteps
from jaxbdsde.scheme.time_grid import TimeGrid


class Laws(NamedTuple):
    """Each array has a row for the start of each step, or for every time of the grid."""

    laws: Float[Array, "steps n"]
    added: Float[Array, "times k"]  # The mean of what f and g have added to Y so far.
    exit_probability: Array
    mean_exit_time: Array
    leak: Array  # The probability that rounding has lost or made.


def forward(
    operators: LinearSteps, start: Float[Array, " n"], added: Float[Array, "steps k n"] | None, skips: bool
) -> Laws:
    """From the law at time 0, and what f and g added to u in each step."""
    space, equation, grid = operators.space, operators.equation, operators.grid
    stopped, k = bool(equation.geometry.parts), equation.shapes.k
    if added is None:
        added = jnp.zeros((len(grid.dw), k, space.size), start.dtype)

    def exits(step: LinearStep) -> Float[Array, "2 n"]:
        """The chance of an exit within a step, and the mean time spent inside, as functions of the start."""
        if not stopped:
            return jnp.zeros((2, space.size), start.dtype)
        leak = step.penalty.loads(space, lambda x: jnp.ones(1, x.dtype))
        return step.propagator.whole(jnp.concatenate([leak, space.volume()]))

    same = operators.fixed if grid.shares is None else None
    fixed, n = same and exits(same), space.size

    def advance(state: Array, item: Any) -> Any:
        """The state is the law, followed by the totals so far. As one array it takes fewer kernels."""
        p, step = state[:n], operators(item[0])
        rows = jnp.concatenate([item[1], exits(step) if fixed is None else fixed])
        (change,) = jax.vjp(step.propagator.change, p[None])[1](p[None])
        after = state + jnp.concatenate([change[0], rows @ p])
        return after if item[2] is None else jnp.where(item[2], after, state), state

    if same and equation.shapes.d == 1:
        states = _by_squaring(same, grid, start, added, exits(same))
    else:
        items = operators.items, added, None if skips else grid.is_used
        last, states = scan_first(grid.used if skips else None, advance, jnp.pad(start, (0, k + 2)), items)
        states = states if grid.is_used is None else jnp.where(grid.is_used[:, None], states, last)
        states = jnp.concatenate([states, last[None]])
    laws, so_far, totals = states[:-1, :n], states[:, n : n + k], states[-1]
    leak = jnp.abs(totals[:n].sum() + totals[-2] - 1)
    if not stopped:
        return Laws(laws, so_far, jnp.zeros_like(grid.h), equation.horizon, leak)
    return Laws(laws, so_far, jnp.clip(totals[-2], 0, 1), jnp.clip(totals[-1], 0, equation.horizon), leak)


def _by_squaring(step: LinearStep, grid: TimeGrid, start: Array, added: Array, exits: Array) -> Array:
    """The states at all times, with no loop over the steps. It pays while the matrix of a step is small."""
    count = len(added)
    numbers = jnp.minimum(np.arange(count + 1, dtype=np.int32), count if grid.used is None else grid.used)

    def double(bit: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        laws, change = state  # Over 2 ** bit steps.
        return laws + jnp.where((numbers >> bit)[:, None] & 1, laws @ change, 0), 2 * change + change @ change

    change = step.propagator.change(jnp.eye(len(start), dtype=start.dtype)).T
    laws, _ = jax.lax.fori_loop(
        0, count.bit_length(), double, (jnp.broadcast_to(start, (count + 1, len(start))), change)
    )
    gains = jnp.concatenate([long_total(added * laws[:-1, None]), laws[:-1] @ exits.T], 1)
    gains = gains if grid.is_used is None else jnp.where(grid.is_used[:, None], gains, 0)
    return jnp.concatenate([laws, jnp.cumsum(jnp.pad(gains, ((1, 0), (0, 0))), 0)], 1)
