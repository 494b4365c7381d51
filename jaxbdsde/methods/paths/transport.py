"""How much of an error in z at a later node is one in z0.

A push along a column of sigma at time 0 has by then been stretched by the drift, and sigma may have changed.
This is the diagonal of the matrix in the formula of Bismut, Elworthy and Li, on average over the paths. It
only scales a correction, so a rough one will do.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxbdsde.jax_tools.paths_last import each_path
from jaxbdsde.methods.paths.newton import Stop
from jaxbdsde.methods.paths.step import finite
from jaxbdsde.model.diffusion import Sigma, sigma_times, times_sigma
from jaxbdsde.model.equation import Equation
from jaxbdsde.model.geometry import Point

_MOST_STRETCH = 30.0  # Of its logarithm.


def windows(equation: Equation, stops: Stop, x0: Point, times: Array, probes: Array) -> tuple[Array, Array]:
    """Both of the `stops`, for each component of B. `probes` are a few x at each of the fit's `times`."""
    nodes, drifts = stops.node, "drift" in equation.functions
    flows = drifts and (equation.reads("drift", "x") or equation.reads("diffusion", "x"))
    if not (flows or equation.reads("diffusion", "t")):
        return stops.window, stops.window_before
    spans, inverse = jnp.where(nodes.used, nodes.span, 0)[:, None], jnp.ones((), x0.dtype)
    if flows:
        changes = _rates(equation, times, probes)[stops.fit] * spans
        inverse = jnp.exp(-jnp.clip(jnp.cumsum(changes, 0) - changes / 2, -_MOST_STRETCH, _MOST_STRETCH))
    if equation.reads("diffusion", "t"):
        first, later = equation.sigma(nodes.t[0], x0), jax.vmap(equation.sigma, (0, None))(nodes.centre, x0)
        inverse *= finite(jax.vmap(lambda a: _by_column(a, a) / _by_column(a, first))(later))
    # Where a push has grown, the noise of the correction has too, so those times count for less.
    weights = stops.window * jnp.minimum(inverse**2, 1)
    window = finite(weights / inverse / jnp.sum(weights * spans, 0))
    return window, jnp.pad((window * spans)[:-1], ((1, 0), (0, 0)))


def _rates(equation: Equation, times: Array, probes: Float[Array, "nodes d n"]) -> Float[Array, "nodes m"]:
    """Those at which the drift stretches the columns of sigma. Random signs pick out the diagonal."""

    def rate(t: Array, x: Point, signs: Array) -> Array:
        sigma, turned = jax.jvp(lambda x: equation.sigma(t, x), (x,), (equation.b(t, x),))
        pushed = jax.jvp(lambda x: equation.b(t, x), (x,), (sigma_times(sigma, signs),))[1]
        bracket = pushed - sigma_times(turned, signs)
        return finite(signs * times_sigma(sigma, bracket) / _by_column(sigma, sigma))

    count, d, each = probes.shape
    signs = np.random.default_rng(0).choice([-1, 1], (equation.shapes.m, count * each)).astype(probes.dtype)
    found = each_path(rate, jnp.repeat(times, each), jnp.moveaxis(probes, 0, 1).reshape(d, -1), signs)
    return found.reshape(-1, count, each).mean(2).T  # type: ignore[no-any-return]


def _by_column(a: Sigma, b: Sigma) -> Float[Array, " m"]:
    return a * b if a.ndim == 1 else jnp.sum(a * b, 0)
