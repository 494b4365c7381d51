"""Features that a network learns."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxbdsde.jax_tools.derivatives import stop_gradient
from jaxbdsde.model import checks
from jaxbdsde.regression.base import DesignPoints, FeatureHints, Points, Values
from jaxbdsde.regression.dense import DenseBasis, DenseSpace, Linear, standardise

_MINIBATCH = 256
_TRAINING_POINTS = 16384  # The default updates of one step see about so many, and each device needs them all.
_FIRST_STEP_FACTOR = 10  # The first step starts from random weights, and trains this much longer.


class Neural(DenseBasis):
    """A multilayer perceptron, trained with Adam at each step from the weights of the step before.

    The last layer is then solved for exactly, by least squares. Derivatives of the solution go through
    that layer, with the learnt features held fixed. It needs `BridgeMilstein`.

    Args:
        width: The units in each hidden layer.
        depth: The number of hidden layers.
        iterations: Adam's updates at each time step.
        learning_rate: Adam's first learning rate at each time step; it then falls to zero.
    """

    width: int = eqx.field(static=True)
    depth: int = eqx.field(static=True)
    iterations: int = eqx.field(static=True)
    learning_rate: float = eqx.field(static=True)

    def __init__(
        self, *, width: int = 64, depth: int = 2, iterations: int = 60, learning_rate: float = 3e-3
    ) -> None:
        self.width = checks.count("width", width)
        self.depth = checks.count("depth", depth)
        self.iterations = checks.count("iterations", iterations)
        self.learning_rate = float(checks.positive("learning_rate", learning_rate))

    def size(self, d: int) -> int:
        return self.width + d + 2

    def describe(self) -> str:
        return f"Neural({self.depth} x {self.width})"

    def refined(self, d: int) -> "Neural":
        return Neural(
            width=self.width * 3 // 2 + 1,
            depth=self.depth,
            iterations=2 * self.iterations,
            learning_rate=self.learning_rate,
        )

    def span(self, design: DesignPoints) -> DenseSpace:
        raise ValueError("`Neural` needs the method `BridgeMilstein`")

    def learn(
        self, design: DesignPoints, targets: Values, before: Linear | None, first: Array, key: Array
    ) -> DenseSpace:
        inputs, targets = (
            design.sample.map(lambda x: _inputs(design.hints, x), design.x),
            stop_gradient(targets),
        )
        (mean, scale), (level, inverse_std) = standardise(design, inputs), standardise(design, targets)
        widths = [inputs.shape[1], *[self.width] * self.depth, targets.shape[1]]
        key, *keys = jax.random.split(jax.random.wrap_key_data(key, impl="threefry2x32"), len(widths))
        layers = [
            eqx.nn.Linear(a, b, dtype=inputs.dtype, key=k)
            for a, b, k in zip(widths, widths[1:], keys, strict=False)
        ]
        if before is not None:
            assert isinstance(before.features, _Network)
            layers = jax.tree.map(lambda new, old: jnp.where(first, new, old), layers, before.features.layers)
        inputs = design.sample.head((inputs - mean) * scale, _TRAINING_POINTS)
        targets = design.sample.head((targets - level) * inverse_std, _TRAINING_POINTS)
        iterations = jnp.where(first, _FIRST_STEP_FACTOR, 1) * self.iterations
        layers = self._train(layers, inputs, targets, iterations, key)
        return DenseSpace(_Network(layers, mean, scale, design.hints), design, natural=True)

    def _train(self, layers: Any, inputs: Array, targets: Array, iterations: Array, key: Array) -> Any:
        import optax  # It takes long to import.

        adam, batch = optax.scale_by_adam(), min(_MINIBATCH, len(inputs))

        def loss(layers: Any, rows: Array) -> Array:
            return jnp.mean((jax.vmap(layers[-1])(_hidden(layers, inputs[rows])) - targets[rows]) ** 2)

        def update(i: Array, carry: Any) -> Any:
            layers, state = carry
            rows = jax.random.randint(jax.random.fold_in(key, i), (batch,), 0, len(inputs), jnp.int32)
            direction, state = adam.update(jax.grad(loss)(layers, rows), state)
            rate = self.learning_rate * (1 - i.astype(inputs.dtype) / iterations.astype(inputs.dtype))
            return optax.apply_updates(layers, jax.tree.map(lambda u: -rate * u, direction)), state

        return jax.lax.fori_loop(0, iterations, update, (layers, adam.init(layers)))[0]


class _Network(eqx.Module):
    layers: list[eqx.nn.Linear]
    mean: Array
    scale: Array
    hints: FeatureHints

    def __call__(self, x: Points) -> list[Values]:
        inputs = (_inputs(self.hints, x) - self.mean) * self.scale
        return [inputs, _hidden(self.layers, inputs)]


def _inputs(hints: FeatureHints, x: Points) -> Values:
    return jnp.concatenate([x, jnp.nan_to_num(hints.data(x), posinf=0, neginf=0), hints.layers(x)], 1)


def _hidden(layers: list[eqx.nn.Linear], values: Values) -> Values:
    for layer in layers[:-1]:
        values = jax.nn.silu(jax.vmap(layer)(values))
    return values
