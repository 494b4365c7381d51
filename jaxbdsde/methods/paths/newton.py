"""One Newton step from the fit, along fresh paths. It has no regression in it, so it fills an accelerator.

With f and g linearised at the fit, y0 is the mean of

    R = sum over the nodes of Gamma (r - r_y y) + Gamma Phi - M,        M = sum of Gamma z dB

along paths that follow the fit's control. The weight Gamma grows by 1 + r_y, and falls with the chance of an
exit. M has mean zero, and takes out most of the variance. So for a linear problem the mean has no error from
the fit, and for any other that error is of second order.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxbdsde.jax_tools import draws, sobol
from jaxbdsde.jax_tools.derivatives import stop_gradient
from jaxbdsde.jax_tools.fusion import dot, fusion_barrier, total
from jaxbdsde.jax_tools.paths_last import each_path
from jaxbdsde.methods.base import Task
from jaxbdsde.methods.paths import step
from jaxbdsde.methods.paths.backward import Sweep
from jaxbdsde.methods.paths.fits import restored
from jaxbdsde.methods.paths.time_grid import Loop, Node, pick
from jaxbdsde.model.equation import Equation, Value
from jaxbdsde.model.geometry import Point
from jaxbdsde.regression.base import Fit

_SOBOL_DIMENSIONS, _MOST_SEGMENTS = 128, 8


class Stop(NamedTuple):
    """What a pass does at one node, or a stack of all."""

    node: Node
    fit: Int[Array, ""]  # The fit's node, whose piece holds this one.
    ahead: Array  # From the start of that piece to the end of this.
    ahead_dw: Float[Array, " l"]
    segment: Int[Array, ""]  # B's increment over each segment is a Sobol point.
    begins: Array  # The root of the segment's length, at its first node; else 0.
    share: Array  # This interval's, of what is left of the segment.
    window: Array  # The weight of its dB in the estimate of z0.


class Ends(NamedTuple):
    """What the paths of a block found. They are the last axis."""

    total: Float[Array, "k n"]  # R + M.
    martingale: Float[Array, "k n"]
    score: Float[Array, "m n"]


class ByNode(NamedTuple):
    """Sums over the paths."""

    change: Float[Array, "nodes k"]  # What the driver and the noise add to Y, under X's own law.
    inside: Float[Array, " nodes"]  # Likewise, the chance of not having left by the next node.
    response: Float[Array, "nodes k l"]  # The derivative of y0 in dW.
    weight: Float[Array, " nodes"]  # The size of Gamma.
    failed: Float[Array, "nodes 2"]  # Not finite, if any X has become so; and likewise any R.


class _Path(NamedTuple):
    """No path is stopped: each carries its chance of not having left."""

    x: Point
    survival: Array
    gamma: Float[Array, "k k"]
    total: Value
    martingale: Value
    rest: Float[Array, " m"]  # Of B's increment over the segment.
    score: Float[Array, " m"]


def segments_of(task: Task) -> int:
    return max(1, min(_SOBOL_DIMENSIONS // task.equation.shapes.m, _MOST_SEGMENTS, task.steps // 4))


def stops_of(task: Task, nodes: Node, fit_nodes: Node, window: float) -> Stop:
    """`window` is the share of the horizon over which dB counts for z0."""
    horizon, segments = stop_gradient(task.equation.horizon), segments_of(task)
    used, fit_used = nodes.number <= nodes.last, fit_nodes.number <= fit_nodes.last
    plain, coarse = stop_gradient((nodes, fit_nodes))
    passed = fit_used & (coarse.t - coarse.h / 2 < plain.t[:, None]) & (fit_nodes.number > 0)
    fit = jnp.maximum(passed.sum(1, dtype=jnp.int32), 1)
    before = (fit_nodes.number < fit[:, None]).astype(horizon.dtype)
    so_far = np.tri(len(fit), dtype=horizon.dtype)
    ahead = so_far @ nodes.h - before @ fit_nodes.h
    ahead_dw = so_far @ nodes.dw - before @ fit_nodes.dw
    segment = jnp.minimum((plain.centre / horizon * segments).astype(jnp.int32), segments - 1)
    spans = jnp.where(used & (segment == segment[:, None]), nodes.span, 0)
    left = jnp.where(used, jnp.sum(spans * so_far.T, 1), nodes.span)
    begins = jnp.where(segment != jnp.pad(segment[:-1], (1, 0), constant_values=-1), jnp.sqrt(left), 0)
    weights = jnp.where(used, jnp.maximum(window * horizon + plain.centre[0] - plain.centre, 0), 0)
    weights /= jnp.sum(weights * nodes.span)
    return Stop(nodes, fit, ahead, ahead_dw, segment, begins, nodes.span / left, weights)


def skeletons(task: Task, key: Array, index: Array, points: int) -> Float[Array, "segments m n"]:
    """Standard normals for B's increments over the segments. The first coordinates move it most."""
    segments, m, dtype = segments_of(task), task.equation.shapes.m, task.h.dtype
    words = sobol.scrambles(draws.key_for(key, draws.Use.SOBOL), segments * m)
    found = each_path(lambda i: sobol.normals(words, i, points, dtype), index).reshape(segments, -1)
    cosines = np.cos(np.pi * np.outer(np.arange(segments) + 0.5, np.arange(segments)) / segments)
    rotation = (cosines / np.linalg.norm(cosines, axis=0)).astype(dtype)
    return (found if segments == 1 else rotation @ found).reshape(segments, m, -1)


def walk(
    task: Task,
    loop: Loop,
    stops: Stop,
    sweep: Sweep,
    key: Array,
    index: Array,
    x: Float[Array, "d n"],
    skeleton: Float[Array, "segments m n"],
    for_y0: Bool[Array, " n"],
    for_law: Bool[Array, " n"],
) -> tuple[Ends, ByNode]:
    """One block of paths. Those `for_y0` follow the control, and those `for_law` must not."""
    equation, dtype = task.equation, x.dtype
    (k, m), words = (equation.shapes.k, equation.shapes.m), draws.path_words(key, index)

    def advance(stop: Stop, paths: _Path) -> tuple[_Path, ByNode]:
        fit, bend = restored(sweep.fits, equation, stop.fit), pick(sweep.bend, stop.fit)
        one = functools.partial(_advance, equation, stop, fit, bend)
        paths, parts = each_path(one, paths, pick(skeleton, stop.segment), words, for_y0, for_law)
        return paths, stop_gradient(jax.tree.map(lambda a: a.sum(-1), parts))

    def visit(paths: _Path, stop: Stop) -> Any:
        return loop.if_used(stop.node, functools.partial(advance, stop), paths)

    def filled(value: Any) -> Array:
        return jnp.broadcast_to(np.asarray(value, dtype)[..., None], (*np.shape(value), len(index)))

    start = _Path(x, *map(filled, (1, np.eye(k), np.zeros(k), np.zeros(k), np.zeros(m), np.zeros(m))))
    paths, by_node = jax.lax.scan(
        jax.checkpoint(visit, prevent_cse=False) if task.differentiating else visit, start, stops
    )

    def finish(path: _Path) -> Ends:
        paid = jnp.where(path.survival > 0, dot(path.gamma, equation.terminal(path.x)), 0)
        return Ends(path.total + paid, path.martingale, path.score)

    return each_path(finish, paths), by_node


def _advance(
    equation: Equation,
    stop: Stop,
    fit: Fit,
    bend: Value,
    path: _Path,
    skeleton: Float[Array, " m"],
    words: Any,
    for_y0: Array,
    for_law: Array,
) -> tuple[_Path, ByNode]:
    """One path, from a node to the next."""
    node, s, x, gamma = stop.node, equation.shapes, path.x, path.gamma
    y, z = step.y_and_z(equation, node.t, x, step.read_fit(fit, x))
    control, move, added = step.Control(), x, jnp.zeros_like(y)
    r, response = added, np.zeros((s.k, s.l), x.dtype)
    if equation.reacts:
        # The fit is v at the start of its own piece. This takes it to the end of ours.
        f, g, f_y, g_y = step.rates(equation, node.t, x, y, z)
        response, slope = dot(gamma[:, None], g.T), stop.ahead * f_y + (dot(g_y, stop.ahead_dw) if s.l else 0)
        y, z = y - stop.ahead * f - (dot(g, stop.ahead_dw) if s.l else 0), z - dot(slope[:, None], z.T)
        if equation.reads_z:
            control = step.control_at(equation, node.t, x, y, z)
            control = fusion_barrier(jax.tree.map(lambda a: jnp.where(for_y0, a, 0), control))
            y += dot(z, control.kappa(node))
        move, middle = step.steered(equation, node, x, control)
        r, growth = step.react(equation, node, middle, y, z, control)
        added, gamma = dot(gamma, r - dot(growth, y)), gamma + dot(gamma[:, None], growth.T)

    # A Brownian bridge to the end of the segment.
    rest = jnp.where(stop.begins > 0, stop.begins * skeleton, path.rest)
    own = draws.stream(words, node.number, s.m, x.dtype)
    root = jnp.sqrt(node.span)
    xi = fusion_barrier(stop.share / root * rest + jnp.sqrt(jnp.maximum(1 - stop_gradient(stop.share), 0)) * own)
    db = root * step.shrunk(control, xi)
    if control.tilt is not None:
        tilt = dot(gamma[:, None], dot(control.tilt, db).T * (node.h / node.span))
        added, gamma = added - dot(tilt, y) - node.h * dot(gamma, total(dot(control.tilt, z))), gamma + tilt
    end = step.diffuse(equation, node, x, move, step.shrunk(control, xi))
    hedge = dot(gamma if control.tilt is None else path.gamma, dot(z, db) + bend * node.span * (dot(xi, xi) - s.m))
    live, survival = path.survival > 0, path.survival * end.survival
    after = _Path(
        end.x,
        survival,
        gamma * end.survival,
        path.total + jnp.where(live, added + dot(gamma, end.exit_value), 0),
        path.martingale + jnp.where(live, hedge, 0),
        rest - root * xi,
        path.score + stop.window * root * xi,
    )
    counted = for_law & live
    parts = jnp.where(counted, path.survival * r, 0), jnp.where(counted, survival, 0)
    others = (jnp.where(for_y0 & live, a, 0) for a in (response, total(jnp.abs(path.gamma).ravel()) / s.k))
    return after, ByNode(*parts, *others, 0 * jnp.stack([total(end.x), total(after.total)]))
