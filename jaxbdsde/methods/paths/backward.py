"""The backward step along paths. From the function v' at the next midpoint,

    u(x) = E[p v'(X') + (1 - p) Phi(exit point)]        X' is one step from x, and p its chance of no exit
    v(x) = u(x) + r(x, u(x), grad(u)(x) sigma)          r is Milstein's increment of f h + g dW

and each is fitted by least squares at the paths' points. So Z is the gradient of a fit, and needs no
regression of its own. Both fits share one factorisation.

Splitting the noise from the rest follows F. Bao, Y. Cao and H. Zhang, "Solving Backward Doubly Stochastic
Differential Equations through Splitting Schemes", arXiv:2103.08632.
"""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxbdsde.jax_tools import draws
from jaxbdsde.jax_tools.derivatives import stop_gradient
from jaxbdsde.methods.paths.forward import path_normals
from jaxbdsde.methods.paths.reaction import react
from jaxbdsde.methods.paths.time_grid import StaggeredTask, diffusion_interval, midpoint, or_terminal
from jaxbdsde.regression.base import Points, Values
from jaxbdsde.regression.dense import DenseBasis, DenseSpace, Linear
from jaxbdsde.scheme.bridge import antithetic_mean


def backward_step(
    task: StaggeredTask, basis: DenseBasis, key: Array, n: Array, x: Points, v_next: Linear
) -> tuple[Linear, Linear]:
    """u and v at midpoint n, where the paths are at x."""
    equation, sample, t, last = task.equation, task.sample, midpoint(task, n), n == task.last

    def mean_of_v(x: Points, index: Array) -> Values:
        v, xi = or_terminal(equation, last, v_next), path_normals(task, key, n, index)
        return antithetic_mean(equation, *diffusion_interval(task, n), v, x, xi, task.on_cpu)[0]

    means = sample.map(mean_of_v, x, sample.index())
    space = _space(task, basis, key, n, x, means, stop_gradient(v_next))
    u = space.fit(means)
    if not equation.reacts:
        return u, u
    return u, space.fit(sample.map(functools.partial(react, equation, t, task.length(n), task.dw[n], u), x))


def zero_fit(task: StaggeredTask, basis: DenseBasis, key: Array, x: Points) -> Linear:
    """A fit of the right shape, to start the loop. The last step reads the terminal function in its place."""

    def fit() -> Linear:
        targets = jax.vmap(task.equation.terminal)(x)
        return _space(task, basis, key, jnp.int32(0), x, targets, None).fit(targets)

    return jax.tree.map(lambda s: jnp.zeros(s.shape, s.dtype), jax.eval_shape(fit))


def _space(
    task: StaggeredTask,
    basis: DenseBasis,
    key: Array,
    n: Array,
    x: Points,
    targets: Values,
    before: Linear | None,
) -> DenseSpace:
    design = task.design_points(midpoint(task, n), x, task.sample.real())
    return basis.learn(design, targets, before, n == task.last, draws.key_for(key, draws.Use.LEARNING, n))
