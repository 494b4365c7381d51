"""What `solve_filter` returns."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxbdsde.jax_tools.products import with_isolated_products
from jaxbdsde.jax_tools.settings import own_settings
from jaxbdsde.jax_tools.sharding import with_plain_types
from jaxbdsde.jax_tools.tracing import Shape, as_array
from jaxbdsde.model import checks
from jaxbdsde.model.geometry import Point
from jaxbdsde.model.solution import Settings
from jaxbdsde.model.status import Status
from jaxbdsde.regression.base import Points
from jaxbdsde.typing import PointLike, ScalarLike


class Filter(eqx.Module):
    """The law of the signal, given the observations so far and that it has not been absorbed.

    All its values are NaN if `status` holds a failure.

    Attributes:
        ts: The time grid, from 0 to the horizon.
        mean: The conditional mean at each time, of shape `ts.shape + x.shape`.
        variance: The conditional variance of each coordinate, of the same shape.
        covariance: The conditional covariance, of shape `ts.shape + x.shape + x.shape`.
        log_likelihood: The log-density of the observed increments, jointly with survival to the horizon.
        log_mass: The logarithm of the mass of Zakai's unnormalised density at each time: the
            log-likelihood ratio of the model against observations of pure noise.
        status: Success or the cause of failure, and any warnings.
        settings: The basis, the steps, and as `paths` the number of points of each fit.
    """

    ts: Float[Array, " times"]
    mean: Float[Array, "times ..."]
    variance: Float[Array, "times ..."]
    covariance: Float[Array, "times ..."]
    log_likelihood: Float[Array, ""]
    log_mass: Float[Array, " times"]
    status: Status
    _evaluator: Callable[[Any, Points], Float[Array, " n"]]
    _fits: Any
    _shape: Shape = eqx.field(static=True)
    settings: Settings = eqx.field(static=True)

    @own_settings()
    def density(self, t: ScalarLike, x: PointLike) -> Float[Array, ""]:
        """The conditional density at one time and one point, linear in t between the times of `ts`.

        It is zero outside the domain and, with splines, outside the region. A time outside the grid raises
        `ValueError`, or gives NaN under a transformation.
        """
        time, point = (as_array(checks.real(name, a), self.ts.dtype) for name, a in (("t", t), ("x", x)))
        if time.shape != () or point.shape != self._shape:
            raise ValueError(
                f"`density` takes one time and one point of shape {self._shape}, got shapes {time.shape} and "
                f"{point.shape}: use `jax.vmap` for many"
            )
        if checks.concrete(covered := _covers(self.ts, time)) is not None and not covered:
            raise ValueError(f"`t` must lie between 0 and the horizon, got {t}")
        return _density(self, time, point.reshape(-1))

    def __repr__(self) -> str:
        known = checks.concrete(self.log_likelihood)
        s, value = self.settings, "traced" if known is None else str(known)
        return f"Filter(log_likelihood={value}; {s.basis}, {s.steps} steps; {self.status})"


@jax.jit
def _covers(ts: Array, t: Array) -> Array:
    return (t >= 0) & (t <= ts[-1] * (1 + 4 * jnp.finfo(t.dtype).eps))


@with_plain_types
@jax.jit
@with_isolated_products
def _density(result: Filter, t: Array, x: Point) -> Array:
    def on_grid(n: Array) -> Array:
        return result._evaluator(jax.tree.map(lambda a: a[n], result._fits), x[None])[0]

    position = t / result.ts[1]
    n = jnp.clip(jnp.floor(position), 0, len(result.ts) - 2)
    left, right = jax.vmap(on_grid)(jnp.stack([n, n + 1]).astype(jnp.int32))
    valid = jnp.where(result.status.ok & _covers(result.ts, t), 1, jnp.nan).astype(t.dtype)
    return (left + jnp.minimum(position - n, 1) * (right - left)) * valid
