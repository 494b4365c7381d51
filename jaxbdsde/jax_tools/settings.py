"""The settings of JAX under which the library's own code runs, whatever its caller has switched on.

The solvers broadcast, mix masks with floats, hold NaN and infinity in cases that they do not select, and pass
NumPy's arrays to compiled code. So JAX's strict modes are off within a call, and are put back for tracing the
user's functions. Products have full precision, which is not the default on a GPU or a TPU.

JAX may trace a `custom_jvp` rule after the call has returned, so such a rule takes the decorator too.
"""

import contextlib
import contextvars
from collections.abc import Iterator

import jax

from jaxbdsde.jax_tools.sharding import outside_the_mesh

# The caller's rank promotion and dtype promotion, within a call of the library.
_CALLERS = contextvars.ContextVar[tuple[str, str] | None]("callers_promotions", default=None)


@contextlib.contextmanager
def own_settings() -> Iterator[None]:
    """A context manager, or as `@own_settings()` a decorator."""
    token = _CALLERS.set(callers_promotions())
    with (
        outside_the_mesh(),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.default_matmul_precision("highest"),
        jax.disable_jit(False),
        jax.debug_nans(False),
        jax.debug_infs(False),
        jax.transfer_guard("allow"),
    ):
        try:
            yield
        finally:
            _CALLERS.reset(token)


@contextlib.contextmanager
def callers_settings() -> Iterator[None]:
    """For tracing a user's function, which is held to the promotions that the user chose."""
    rank, dtype = callers_promotions()
    with jax.numpy_rank_promotion(rank), jax.numpy_dtype_promotion(dtype):
        yield


def callers_promotions() -> tuple[str, str]:
    return _CALLERS.get() or (jax.numpy_rank_promotion.value, jax.numpy_dtype_promotion.value)
