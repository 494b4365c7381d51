"""The loop over the observations."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxbdsde.filtering.base import Posterior, Representation
from jaxbdsde.filtering.log_polynomial import LogPolynomial
from jaxbdsde.filtering.observations import on_grid
from jaxbdsde.filtering.result import Filter
from jaxbdsde.filtering.sensor import Reading
from jaxbdsde.filtering.smoothness import has_jump
from jaxbdsde.filtering.spline_density import SplineDensity
from jaxbdsde.filtering.status import FilterFailure, FilterFlag, FilterStatus
from jaxbdsde.filtering.zakai import FilterModel, ZakaiStep, adjoint_of
from jaxbdsde.jax_tools.compilation import Work, tuned_jit
from jaxbdsde.jax_tools.derivatives import stop_gradient
from jaxbdsde.model.equation import Equation
from jaxbdsde.model.solution import Settings
from jaxbdsde.model.status import flag
from jaxbdsde.regression.polynomials import Polynomials
from jaxbdsde.regression.splines import Splines

_LONGEST_STEP = 0.5  # In units of the time in which the drift reshapes the density.
_LARGEST_BIAS = 0.5  # Of the log-likelihood, which falls by so much at one standard error from its peak.


@tuned_jit(Work.SHORT_LOOPS, static_argnums=(3, 4))
def filter_path(
    model: FilterModel,
    dy: Float[Array, "n l"],
    observed: Bool[Array, "n l"] | None,
    basis: Splines | Polynomials,
    settings: Settings,
) -> Filter:
    """Step the Zakai equation forward, normalising after each step so that nothing overflows."""
    signal, steps, box = model.signal, settings.steps, (model.lower, model.upper)
    adjoint, dt = adjoint_of(signal), signal.horizon / steps
    family: Representation = (
        SplineDensity(signal, *box, basis.cells, steps)
        if isinstance(basis, Splines)
        else LogPolynomial.of(signal.geometry, *box, basis, settings.paths)
    )
    ts = dt * jnp.arange(steps + 1, dtype=dy.dtype)
    seen = on_grid(dy, observed, model.noise, signal.horizon, steps)
    rows, shares = (ts[:-1] + dt / 2, seen.increments, seen.whiteners), max(steps // len(dy), 1)

    def reading(t: Array, increment: Array, whitener: Array) -> Reading:
        return Reading(signal, whitener, t, dt, increment, shares)

    def advance(state: tuple[Posterior, Any], inputs: tuple[Any, Any]) -> Any:
        posterior, memory = family.advance(ZakaiStep(adjoint, reading(*inputs[0])), inputs[1], *state)
        return (posterior._replace(flags={}), memory), posterior

    start, memory = family.start(signal)
    # The start raises no warning: the first step may smooth away a jump of the initial density.
    start = start._replace(flags={})
    _, later = jax.lax.scan(jax.checkpoint(advance), (start, memory), (rows, family.items))
    path = jax.tree.map(lambda a, b: jnp.concatenate([a[None], b]), start, later._replace(flags={}))

    log_mass = jnp.pad(jnp.cumsum(later.log_gain + seen.left_out), (1, 0))
    log_likelihood = jnp.sum(later.log_gain) + seen.log_scale

    sound = (dt > 0) & jnp.all(model.lower < model.upper) & jnp.isfinite(seen.left_out).all()
    paces = jax.vmap(_pace, (None, 0, 0))(signal, ts[1:], later)
    raised = {
        FilterFlag.LONG_STEP: paces * dt > _LONGEST_STEP,
        FilterFlag.JUMP: has_jump(stop_gradient(model)),
    }
    if shares > 1:
        biases = jax.vmap(lambda row, *at: reading(*row).shared_bias(*at))(rows, later.mean, paces)
        raised[FilterFlag.LONG_ROW] = jnp.nansum(biases) > _LARGEST_BIAS
    status = _status(path, sound, [*later.flags.items(), *raised.items()])
    valid, shape = jnp.where(status.ok, 1, jnp.nan).astype(dy.dtype), signal.shapes.x
    return Filter(
        ts=ts.at[-1].set(signal.horizon),
        mean=valid * path.mean.reshape(-1, *shape),
        variance=valid * jnp.diagonal(path.covariance, axis1=1, axis2=2).reshape(-1, *shape),
        covariance=valid * path.covariance.reshape(-1, *shape, *shape),
        log_likelihood=valid * log_likelihood,
        log_mass=valid * log_mass,
        status=status,
        _evaluator=family.evaluator(),
        _fits=path.fit,
        _shape=shape,
        settings=settings,
    )


def _pace(signal: Equation, t: Array, posterior: Posterior) -> Array:
    """The rate at which the drift reshapes the density."""
    slopes = jax.jacfwd(signal.b, 1)(t, posterior.mean)
    # Unlike a norm of the slopes, their square's diagonal does not depend on the coordinates' units.
    return jnp.sqrt(jnp.max(jnp.abs(jnp.diag(slopes @ slopes))))


def _status(path: Posterior, sound: Array, raised: list[tuple[FilterFlag, Array]]) -> FilterStatus:
    broken = ~(jnp.isfinite(path.log_gain) & jnp.isfinite(path.covariance).all((1, 2)))
    code = jnp.select(
        [~sound, broken[0], broken.any()],
        [int(f) for f in (FilterFailure.INPUT, FilterFailure.START, FilterFailure.STEP)],
    )
    flags = functools.reduce(jnp.bitwise_or, [flag(bit, where) for bit, where in raised])
    step = jnp.where(code == int(FilterFailure.STEP), jnp.argmax(broken) - 1, -1)
    return FilterStatus(*(jnp.asarray(a, jnp.int32) for a in (code, step, flags)))
