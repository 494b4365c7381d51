"""A control variate for terminal data with kinks, which a hedge on a grid of times follows badly.

The sketch of a path takes one step over each segment of its Sobol point. The terminal data at its end are
close to those of the path, and cost so little that their mean can come from many more points. This is
multilevel Monte Carlo with two levels.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxbdsde.jax_tools.derivatives import stop_gradient
from jaxbdsde.jax_tools.paths_last import each_path
from jaxbdsde.methods.base import Task
from jaxbdsde.methods.paths.newton import Stop, segments_of, skeletons
from jaxbdsde.methods.paths.step import finite
from jaxbdsde.model.equation import Value
from jaxbdsde.model.geometry import Point
from jaxbdsde.scheme.euler import weak_taylor_step

_SKETCHES = 2  # For each step of a path, so many of sketches. They then take about a quarter of the time.
_MOST = 2**24  # In one run. Their numbers are all in memory.


def sketched(task: Task, kappa: Float[Array, "nodes m"] | None, skeleton: Array) -> Float[Array, "k n"]:
    """The terminal data at the ends of these sketches, to whose B the control adds all of `kappa`."""
    equation, segments = task.equation, len(skeleton)
    h = equation.horizon / segments
    shift = (0 if kappa is None else stop_gradient(kappa).sum(0)) / segments * jax.lax.rsqrt(h)

    def advance(x: Array, item: tuple[Array, Array]) -> tuple[Array, None]:
        def one(x: Point, xi: Array) -> Point:
            for part in -0.25, 0.25:  # Along the chord of B, two half steps err a quarter as much as one.
                x = weak_taylor_step(equation, (item[0] + part) * h, h / 2, x, (xi + shift) * 0.5**0.5)
            return x

        return each_path(one, x, item[1]), None

    def paid(x: Point) -> Value:
        return finite(equation.terminal(x))

    x = jnp.repeat(task.region.center[:, None], skeleton.shape[-1], 1)
    return each_path(paid, jax.lax.scan(advance, x, (jnp.arange(segments, dtype=h.dtype) + 0.5, skeleton))[0])  # type: ignore[no-any-return]


def mean_of_sketches(
    task: Task, stops: Stop, kappa: Array | None, key: Array, centre: Value
) -> Float[Array, "k 1+m"]:
    """Less `centre`; and then times the weighted sum of dB. The paths' points are the first of these."""
    member = stops.segment == np.arange(segments_of(task))[:, None]
    # Given the skeleton, each dB has this share of its segment's normal as its mean.
    roots = member @ (stops.begins * stops.node.used) + 1e-30
    weights = (member * stops.node.span) @ stops.window / roots[:, None]
    ratio = 2 ** (_SKETCHES * task.steps // segments_of(task)).bit_length() // 2
    size = min(task.sample.size * ratio, max(task.sample.size, _MOST))
    sample = task.sample.resized(size, 2 ** task.sample.block.bit_length())

    def block(index: Array) -> Array:
        skeleton = skeletons(task, key, index, sample.rows * sample.shards, len(index).bit_count() == 1)
        values = jnp.where(index < sample.size, sketched(task, kappa, skeleton) - centre[:, None], 0)
        score = stop_gradient(jnp.sum(weights[..., None] * skeleton, 0))
        return values @ jnp.pad(score, ((1, 0), (0, 0)), constant_values=1).T

    return sample.sum(block, sample.index()) / sample.size  # type: ignore[no-any-return]
