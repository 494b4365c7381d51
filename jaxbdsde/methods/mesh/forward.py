"""The law of X before its exit, from the transpose of the backward step.

A law is a row p such that E[u(X); X has not left] = p . c for any spline u with coefficients c.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxbdsde.jax_tools.recurrence import scan_first
from jaxbdsde.methods.mesh.steps import LinearStep, LinearSteps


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
    fixed, n, table = same and exits(same), space.size, None
    if same and equation.shapes.d == 1:  # One more small matrix saves a product in every step.
        table = same.propagator.change(jnp.eye(n, dtype=start.dtype))

    def advance(state: Array, item: Any) -> Any:
        """The state is the law, followed by the totals so far. As one array it takes fewer kernels."""
        p, step = state[:n], operators(item[0])
        rows = jnp.concatenate([item[1], exits(step) if fixed is None else fixed])
        if table is not None:
            return state + jnp.concatenate([table, rows]) @ p, state
        (change,) = jax.vjp(step.propagator.change, p[None])[1](p[None])
        after = state + jnp.concatenate([change[0], rows @ p])
        return after if item[2] is None else jnp.where(item[2], after, state), state

    items = operators.items, added, None if skips else grid.is_used
    totals, states = scan_first(grid.used if skips else None, advance, jnp.pad(start, (0, k + 2)), items)
    if grid.is_used is not None:
        states = jnp.where(grid.is_used[:, None], states, totals)
    laws, so_far = states[:, :n], jnp.concatenate([states, totals[None]])[:, n : n + k]
    leak = jnp.abs(totals[:n].sum() + totals[-2] - 1)
    if not stopped:
        return Laws(laws, so_far, jnp.zeros_like(grid.h), equation.horizon, leak)
    return Laws(laws, so_far, jnp.clip(totals[-2], 0, 1), jnp.clip(totals[-1], 0, equation.horizon), leak)
