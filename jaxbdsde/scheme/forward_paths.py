"""The loop of the methods that sample: paths go forward, and a step visits them backward."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

ForwardStep = Callable[[Any, Array], tuple[Any, Any]]  # (state, n) -> (next state, record of step n)
BackwardStep = Callable[[Any, Array, Any], tuple[Any, Any]]  # (carry, n, record of step n) -> (carry, output)


class ForwardPaths:
    """The records of steps 0 to `steps - 1` of a forward pass.

    With a `stride`, only every stride-th state is stored, and the records between two of them are drawn
    again from their keys when the backward pass gets there.
    """

    def __init__(
        self, advance: ForwardStep, state: Any, steps: int, stride: int | None, unroll: int = 1
    ) -> None:
        self.advance, self.steps, self.stride = advance, steps, stride
        if stride is None:
            numbers = jnp.arange(steps, dtype=jnp.int32)
            self.final, self.stored = jax.lax.scan(advance, state, numbers, unroll=unroll)
        else:
            self.segments = jnp.arange(-(-steps // stride) * stride, dtype=jnp.int32).reshape(-1, stride)
            self.final, self.stored = jax.lax.scan(
                lambda s, ns: (self._replay(s, ns)[0], s), state, self.segments
            )

    def unwind(self, step: BackwardStep, carry: Any) -> tuple[Any, Any]:
        """Apply `step` for n = steps - 1, ..., 0. Returns the last carry, and the outputs in order of n."""
        visit = jax.checkpoint(lambda carry, item: step(carry, *item), prevent_cse=False)
        if self.stride is None:
            return jax.lax.scan(
                visit, carry, (jnp.arange(self.steps, dtype=jnp.int32), self.stored), reverse=True
            )

        def visit_real(carry: Any, item: Any) -> Any:
            after, output = visit(carry, (jnp.minimum(item[0], self.steps - 1), item[1]))
            return self._unless_padding(item[0], after, carry), output

        def segment(carry: Any, item: Any) -> Any:
            ns, state = item
            return jax.lax.scan(visit_real, carry, (ns, self._replay(state, ns)[1]), reverse=True)

        carry, outputs = jax.lax.scan(
            jax.checkpoint(segment), carry, (self.segments, self.stored), reverse=True
        )
        return carry, jax.tree.map(
            lambda a: a.reshape(self.segments.size, *a.shape[2:])[: self.steps], outputs
        )

    def _replay(self, state: Any, ns: Array) -> tuple[Any, Any]:
        """Padding past the end repeats the last step, so that it sees only values that are real."""

        def advance(carry: Any, n: Array) -> Any:
            after, record = self.advance(carry[0], jnp.minimum(n, self.steps - 1))
            return (self._unless_padding(n + 1, after, carry[0]), after), record

        (_, state), records = jax.lax.scan(advance, (state, state), ns)
        return state, records

    def _unless_padding(self, n: Array, new: Any, old: Any) -> Any:
        return jax.tree.map(lambda a, b: jnp.where(n < self.steps, a, b), new, old)
