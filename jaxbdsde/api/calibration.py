"""Fit parameters to observed values of Y0."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, PyTree
from scipy.optimize import LbfgsInvHessProduct

from jaxbdsde.jax_tools.compilation import Work, tuned_jit
from jaxbdsde.jax_tools.pipeline import no_collections
from jaxbdsde.jax_tools.settings import callers_settings, own_settings

if TYPE_CHECKING:
    import optax

_LARGEST_STEP = 0.25  # of the default optimiser, relative to the starting size of a parameter
_FEW = 3  # Parameters. For so many, forward mode runs as fast as reverse mode, and compiles faster.
_MEMORY = 10  # The steps from which L-BFGS takes its curvature.
_PATIENCE = 3  # a single short step may only mean a narrow valley


class Calibration(eqx.Module):
    """The result of `calibrate`.

    Attributes:
        params: The parameters with the lowest loss, in the structure that was given.
        fitted: The model's values at `params`.
        losses: The loss at every evaluation, the start first. Rejected trial steps are included.
        converged: Whether the steps fell below `rtol` before the iterations ran out. It does not say
            that the fit is good: compare `fitted` with the observations.
    """

    params: PyTree
    fitted: Float[Array, "*observations"]
    losses: Float[Array, " evaluations"]
    converged: bool


@own_settings()
def calibrate(
    model: Callable[[PyTree, PRNGKeyArray], Float[ArrayLike, "*observations"] | Sequence[ArrayLike]],
    params: PyTree,
    observed: Float[ArrayLike, "*observations"],
    *,
    key: PRNGKeyArray,
    scale: Float[ArrayLike, "*#observations"] | None = None,
    optimizer: "optax.GradientTransformation | None" = None,
    iterations: int = 100,
    rtol: float = 1e-4,
    progress: Callable[[int, float, PyTree], object] | None = None,
) -> Calibration:
    """Minimise the mean of `((model(params, key) - observed) / scale) ** 2` over `params`.

    The model is compiled once, with its gradient, and always gets the same key (common random numbers).
    A step to parameters where it fails is shortened.

    Args:
        model: Returns the values to compare with `observed`, usually `solve(..., key=key).y0`.
        params: The starting point: a pytree, whose Python numbers and floating arrays are fitted.
        observed: The values to match.
        key: The random key of every evaluation.
        scale: The size of a typical error in each observation. Default: the largest observation's size.
        optimizer: An Optax optimiser that needs only gradients, such as `optax.adam`. Default:
            L-BFGS with backtracking, on parameters measured in units of their starting size.
        iterations: The most evaluations of the model.
        rtol: Stop when the steps stay below this fraction of the parameters' starting size.
        progress: Called after each evaluation with its number (from 1), the loss and the parameters.
    """
    observed = jnp.asarray(observed)
    if observed.size == 0 or not jnp.all(jnp.isfinite(observed)):
        raise ValueError("observed must hold at least one value, and only finite ones")
    scale = jnp.asarray((float(jnp.max(jnp.abs(observed))) or 1.0) if scale is None else scale)
    if scale.shape not in ((), observed.shape) or not jnp.all((scale > 0) & jnp.isfinite(scale)):
        raise ValueError(f"scale must be positive and finite, and a scalar or of shape {observed.shape}")
    if iterations < 1:
        raise ValueError(f"iterations must be at least 1, got {iterations}")
    theta, size, rebuild = _flatten(params)

    @tuned_jit(Work.PATHS, static_argnums=(0,))
    def evaluate(forward: bool, theta: Array) -> tuple[Array, tuple[Array, Array]]:
        def loss(theta: Array) -> tuple[Array, tuple[Array, Array]]:
            values = rebuild(theta)
            with callers_settings():
                found = model(values, key)
            fitted = jnp.asarray(found)
            if fitted.shape != observed.shape:
                raise ValueError(f"model returns shape {fitted.shape}, but observed has {observed.shape}")
            value = jnp.mean(((fitted - observed) / scale) ** 2)
            return value, (value, fitted)

        with no_collections():
            return (jax.jacfwd if forward else jax.grad)(loss, has_aux=True)(theta)

    backtrack, forward = optimizer is None, theta.size <= _FEW
    propose = _lbfgs(size) if optimizer is None else _plain(optimizer, theta)
    losses: list[float] = []
    best, short_steps, step = (np.inf, theta, observed), 0, jnp.zeros_like(theta)
    while len(losses) < iterations and short_steps < _PATIENCE:
        trial = theta + step
        try:
            gradient, (value, fitted) = evaluate(forward, trial)
        except (TypeError, NotImplementedError) as error:
            if not (forward and "custom_vjp" in str(error)):
                raise
            forward = False  # The model has a rule for reverse mode alone.
            continue
        losses.append(float(value))
        if progress is not None:
            progress(len(losses), losses[-1], rebuild(trial))
        finite = np.isfinite(losses[-1]) and bool(jnp.all(jnp.isfinite(gradient)))
        if not finite and len(losses) == 1:
            raise ValueError(
                "the model or its gradient is not finite at the starting params; "
                "call model(params, key) by itself to see why"
            )
        improved = finite and losses[-1] < best[0]
        if improved:
            best = (losses[-1], trial, fitted)
        if improved or (finite and not backtrack):
            theta, step = trial, propose(trial, gradient)
        else:
            step = step / 3
        short_steps = short_steps + 1 if jnp.max(jnp.abs(step) / size) <= rtol else 0
    # Steps that shrank against a region where the model fails have not found a minimum.
    converged = short_steps >= _PATIENCE and bool(np.all(np.isfinite(losses[-_PATIENCE:])))
    return Calibration(rebuild(best[1]), best[2], jnp.asarray(losses), converged)


def _flatten(params: PyTree) -> tuple[Array, Array, Callable[[Array], PyTree]]:
    """The fitted leaves as one vector, the size of each entry's leaf, and the way back."""
    params = jax.tree.map(lambda a: float(a) if type(a) is int else a, params)
    free, fixed = eqx.partition(params, eqx.is_inexact_array_like)
    free = jax.tree.map(jnp.asarray, free)
    theta, unravel = ravel_pytree(free)
    if theta.size == 0:
        raise ValueError("params must hold at least one number or floating array to fit")
    size, _ = ravel_pytree(jax.tree.map(lambda a: jnp.full_like(a, jnp.abs(a).max(initial=0) or 1), free))
    return jnp.asarray(theta, theta.dtype), size, lambda theta: eqx.combine(unravel(theta), fixed)


def _plain(optimizer: "optax.GradientTransformation", theta: Array) -> Callable[[Array, Array], Array]:
    """The optimiser as a function from a point and its gradient to the next step."""
    state, update = optimizer.init(theta), jax.jit(optimizer.update)

    def propose(theta: Array, gradient: Array) -> Array:
        nonlocal state
        step, state = update(gradient, state, theta)
        return step

    return propose


def _lbfgs(size: Array) -> Callable[[Array, Array], Array]:
    """Bounded L-BFGS steps, in units of `size`."""
    units, length = np.asarray(size, float), _LARGEST_STEP / 4
    history: list[np.ndarray] = []  # The latest points, each with its gradient.

    def propose(theta: Array, gradient: Array) -> Array:
        nonlocal length
        slope = np.asarray(gradient) * units
        history[:] = [*history[-_MEMORY:], np.stack([np.asarray(theta) / units, slope])]
        s, y = np.diff(history, axis=0).swapaxes(0, 1)
        if len(s) and s[-1] @ y[-1] > 0:
            first = s[-1] @ y[-1] / (y[-1] @ y[-1])  # SciPy starts from the identity, so y is scaled by this.
            step = -first * LbfgsInvHessProduct(s, first * y).matvec(slope)
        else:  # No curvature yet, or a negative one: forget it and go downhill, twice as far as last time.
            del history[:-1]
            step = -slope / (np.abs(slope).max() or 1) * 2 * length
        step /= max(1, np.abs(step).max() / _LARGEST_STEP)
        length = np.abs(step).max()
        return jnp.asarray(units * step, theta.dtype)

    return propose
