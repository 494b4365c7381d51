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
from jaxbdsde.jax_tools.packing import Packed, packed, unpacked
from jaxbdsde.jax_tools.paths_last import each_path
from jaxbdsde.jax_tools.reductions import by_product
from jaxbdsde.jax_tools.smoothing import kink_shapes
from jaxbdsde.methods.base import Task
from jaxbdsde.methods.paths import step
from jaxbdsde.methods.paths.bounds import Stopping, local_squares
from jaxbdsde.methods.paths.fits import restored
from jaxbdsde.methods.paths.jumps import Jumps
from jaxbdsde.methods.paths.time_grid import Loop, Node, pick
from jaxbdsde.model.equation import Equation, Value, extensions
from jaxbdsde.model.geometry import Point
from jaxbdsde.regression.base import Fit
from jaxbdsde.scheme.bridge import killed_step
from jaxbdsde.scheme.hedges import exit_hedges
from jaxbdsde.scheme.mirror import across

_SOBOL_DIMENSIONS, _MOST_SEGMENTS = 128, 8


class Stop(NamedTuple):
    """What a pass does at one node, or a stack of all."""

    node: Node
    fit: Int[Array, ""]  # The fit's node that is read here.
    ahead: Array  # From the start of its piece to the end of this.
    ahead_dw: Float[Array, " l"]
    segment: Int[Array, ""]  # B's increment over each segment is a Sobol point.
    begins: Array  # The root of the segment's length, at its first node; else 0.
    share: Array  # This interval's, of what is left of the segment.
    window: Float[Array, " #m"]  # The weight of its dB in the estimate of z0.
    window_before: Float[Array, " #m"]  # That of the interval before, times its length.


class Ends(NamedTuple):
    """What the paths of a block found. They are the last axis."""

    total: Float[Array, "k n"]  # R + M.
    martingale: Float[Array, "k n"]
    score: Float[Array, "m n"]  # The weighted sum of dB.
    # Summed over the paths, with those weights: the fit's z at the next node, and the hedge's.
    slopes: Float[Array, "2 k m"] | None
    gap: Float[Array, "k n"] | None = None  # Between the bounds, if there is an obstacle.
    controls: Float[Array, "2 k n"] | None = None  # If `has_corners`: their hedge, and M's part in dB^2.


class ByNode(NamedTuple):
    """Sums over the paths."""

    change: Float[Array, "nodes k"]  # What the driver and the noise add to Y, under X's own law.
    inside: Float[Array, " nodes"]  # Likewise, the chance of not having left by the next node.
    response: Float[Array, "nodes k l"]  # Gamma g.
    loudness: Float[Array, "nodes k l"]  # The diagonal of Gamma g_y.
    level: Float[Array, "nodes k"]  # R so far, with the fit for what is to come.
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
    stopping: Stopping | None
    controls: Float[Array, "2 k"] | None


def is_sketched(task: Task) -> bool:
    """Whether `sketch` gives a control. With exits, a sketch would leave at another time than its path."""
    has_kinks = bool(kink_shapes(task.equation.functions["terminal"]))
    return (
        has_kinks
        and task.region.kind == "point"
        and not (task.equation.geometry.parts or extensions(task.equation))
    )


def has_corners(task: Task) -> bool:
    """Whether the terminal data may not meet those of the boundary, which is level."""
    equation = task.equation
    is_plain = task.region.kind == "point" and not (equation.endless or "obstacle" in equation.functions)
    return is_plain and equation.has_level_boundary


def segments_of(task: Task) -> int:
    return max(1, min(_SOBOL_DIMENSIONS // task.equation.shapes.m, _MOST_SEGMENTS, task.steps // 4))


def stops_of(task: Task, nodes: Node, fit_nodes: Node, window: float) -> Stop:
    """From nodes on a horizon of one. `window` is the share of it over which dB counts for z0."""
    uniform = isinstance(nodes.t, np.ndarray) and isinstance(fit_nodes.t, np.ndarray)
    xp: Any = np if uniform else jnp
    horizon, segments, starts = task.equation.horizon, segments_of(task), fit_nodes.t - fit_nodes.h / 2
    # v belongs to the start of a piece. The nearest is best, unless the data jump on the way to it.
    reach = nodes.t + (fit_nodes.h[1] - nodes.h) * 0.499 if uniform else nodes.t
    passed = (fit_nodes.used & (fit_nodes.number > 0)) & (starts < reach[:, None])
    fit = xp.maximum(passed.sum(1, dtype=np.int32), 1)
    ahead = xp.where(nodes.number > 0, nodes.t + nodes.h / 2, 0) - xp.asarray(starts)[fit]
    ahead_dw = nodes.dw
    if ahead_dw.size:
        ahead_dw = jnp.cumsum(nodes.dw, 0) - jnp.cumsum(fit_nodes.dw, 0)[fit - 1]
    segment = xp.minimum((nodes.centre * segments).astype(np.int32), segments - 1)
    spans = xp.where(nodes.used & (segment == np.arange(segments)[:, None]), nodes.span, 0)
    left = xp.maximum(xp.sum((spans > 0) * xp.cumsum(spans[:, ::-1], 1)[:, ::-1], 0), nodes.span)
    begins = xp.where(segment != xp.pad(segment[:-1], (1, 0), constant_values=-1), xp.sqrt(left), 0)
    weights = xp.where(nodes.used & ~nodes.last, xp.maximum(window + nodes.centre[0] - nodes.centre, 0), 0)
    weights = weights / xp.sum(weights * nodes.span)
    before = xp.pad((weights * nodes.span)[:-1], (1, 0))
    begins, share = begins * jnp.sqrt(horizon), nodes.span / left
    windows = weights[:, None] / horizon, before[:, None]
    return Stop(nodes.over(horizon), fit, horizon * ahead, ahead_dw, segment, begins, share, *windows)


def skeletons(
    task: Task, key: Array, index: Array, points: int, aligned: bool
) -> Float[Array, "segments m n"]:
    """Standard normals for B's increments over the segments. The first coordinates move it most.

    The other arguments are those of `sobol.normals`.
    """
    segments, m, dtype = segments_of(task), task.equation.shapes.m, task.h.dtype
    words = sobol.scrambles(draws.key_for(key, draws.Use.SOBOL), segments * m)
    found = sobol.normals(words, index, points, aligned, dtype).reshape(segments, -1)
    cosines = np.cos(np.pi * np.outer(np.arange(segments) + 0.5, np.arange(segments)) / segments)
    rotation = (cosines / np.linalg.norm(cosines, axis=0)).astype(dtype)
    return (found if segments == 1 else rotation @ found).reshape(segments, m, -1)


def walk(
    task: Task,
    loop: Loop,
    stops: Any,
    sweep: Any,
    key: Array,
    index: Array,
    x: Float[Array, "d n"],
    skeleton: Float[Array, "segments m n"],
    for_y0: Bool[Array, " n"],
    for_law: Bool[Array, " n"],
) -> tuple[Ends, Any]:
    """One block of paths, and their `ByNode`. Those `for_y0` follow the control; those `for_law` must not.

    The stops, the sweep and those sums may be packed.
    """
    equation, dtype = task.equation, x.dtype
    (k, m), words = (equation.shapes.k, equation.shapes.m), draws.path_words(key, index)
    jumps = Jumps.of(task) if task.differentiating else None

    def advance(stop: Stop, paths: _Path) -> tuple[_Path, Any]:
        level = pick(sweep, stop.fit)
        one = functools.partial(
            _advance, equation, task.differentiating, jumps, stop, restored(level.fits, equation), level.bend
        )
        paths, parts, *rest = each_path(one, paths, pick(skeleton, stop.segment), words, for_y0, for_law)
        parts, (weights, z) = stop_gradient((parts, rest))
        slopes = jnp.moveaxis(jax.lax.dot_general(z, weights, (((0, 2), (2, 3)), ((), ()))), 0, -1)
        return paths, (jax.tree.map(lambda a: by_product(a, (1,)), parts), slopes)

    def visit(paths: _Path, row: Any) -> Any:
        stop = unpacked(row)
        return loop.if_used(stop.node, functools.partial(advance, stop), paths)

    def filled(value: Any) -> Array:
        return jnp.broadcast_to(np.asarray(value, dtype)[..., None], (*np.shape(value), len(index)))

    none, still, stopping = filled(np.zeros(k)), filled(np.zeros(m)), None
    if "obstacle" in equation.functions:
        stopping = Stopping(filled(0) > 0, none, none, none - np.inf)
    controls = filled(np.zeros((2, k))) if has_corners(task) else None
    start = _Path(x, filled(1), filled(np.eye(k)), none, none, still, still, stopping, controls)
    paths, (by_node, slopes) = jax.lax.scan(
        jax.checkpoint(visit, prevent_cse=False) if task.differentiating else visit, start, stops
    )

    def finish(path: _Path, words: Any) -> Ends:
        value = equation.terminal(path.x)
        if jumps is not None:
            value += jumps.tangent("terminal", equation.terminal, path.x, words, np.int32(-1))
        paid = path.total + jnp.where(_counts(equation, path.survival, value), dot(path.gamma, value), 0)
        if path.stopping is None:
            return Ends(paid, path.martingale, path.score, None, None, path.controls)
        paid, martingale, gap = path.stopping.ended(paid, path.martingale)
        return Ends(paid, martingale, path.score, None, gap)

    stops = stop_gradient(unpacked(stops))
    windows = jnp.stack([stops.window_before, stops.window * stops.node.span[:, None]], 1)
    return each_path(finish, paths, words)._replace(slopes=jnp.sum(slopes * windows[:, :, None], 0)), by_node


def _counts(equation: Equation, survival: Array, value: Value) -> Array:
    """A path that a watch has stopped still has a derivative, since it might have been spared."""
    return survival > 0 if equation.watched is None else (survival > 0) | jnp.isfinite(total(value))


def _advance(
    equation: Equation,
    differentiating: bool,
    jumps: Jumps | None,
    stop: Stop,
    fit: Fit,
    bend: Array,
    path: _Path,
    skeleton: Float[Array, " m"],
    words: Any,
    for_y0: Array,
    for_law: Array,
) -> tuple[_Path, Packed, Float[Array, "2 k k"], Float[Array, "k m"]]:
    """One path, from a node to the next. The last two are the factors of its `slopes`."""
    node, s, x, gamma = stop.node, equation.shapes, path.x, path.gamma
    # At x0 the fit may have a kink. Only the hedge reads it there, whose mean is zero wherever it is read.
    at = jnp.where(node.number == 0, stop_gradient(x), x) if differentiating else x
    found = step.read_fit(fit, at)
    y, z = step.y_and_z(equation, node.t, x, found)
    z = fitted_z = fusion_barrier(z)
    stopping, pushed = path.stopping, None
    if stopping is not None:
        stopping, pushed = stopping.at(equation, node, x, y, z, gamma, path.total, path.martingale)
    shrink: Any = np.eye(s.k, dtype=x.dtype)
    control, moves, added = step.Control(), None, jnp.zeros_like(y)
    r, (response, loudness), level = added, np.zeros((2, s.k, s.l), x.dtype), added
    if equation.reacts:
        # The fit is v at the start of its own piece. This takes it to the end of ours.
        f, g, f_y, g_y = step.rates(equation, node.t, x, y, z)
        change, slope = stop.ahead * f, stop.ahead * f_y
        if s.l:
            change, slope = change + dot(g, stop.ahead_dw), slope + dot(g_y, stop.ahead_dw)
            response, level = dot(gamma[:, None], g.T), dot(gamma, y)
            loudness = total(gamma[..., None] * g_y.swapaxes(0, 1), 1)
        y, z, shrink = y - change, z - dot(slope[:, None], z.T), shrink - slope
        if equation.reads_z:
            control = step.control_at(equation, node.t, x, y, z)
            control = fusion_barrier(jax.tree.map(lambda a: jnp.where(for_y0, a, 0), control))
            y += dot(z, control.kappa(node))
        moves, middle = step.steered(equation, node, x, control)
        r, growth = step.react(equation, node, middle, y, z, control)
        added, gamma = dot(gamma, r - dot(growth, y)), gamma + dot(gamma[:, None], growth.T)

    # A Brownian bridge to the end of the segment.
    rest, root = jnp.where(stop.begins > 0, stop.begins * skeleton, path.rest), jnp.sqrt(node.span)
    own = jnp.sqrt(1 - stop_gradient(stop.share)) * draws.stream(words, node.number, s.m, x.dtype)
    xi = fusion_barrier(stop_gradient(stop.share / root * rest + own))
    left = step.shrunk(equation, control, xi)
    squares = bend * (dot(xi, xi) - s.m) if bend.ndim == 1 else dot(bend @ xi, xi) - jnp.trace(bend, 0, 1, 2)
    if stopping is not None:
        squares = local_squares(equation, node, fit, x, fitted_z, xi)
    hedge, controls = root * dot(z, left) + node.span * squares, path.controls
    if equation.stops:
        flat, curved = exit_hedges(equation, node.centre, node.span, x, xi, z)
        hedge += flat
        if controls is not None:
            curved = jnp.where(node.number == 0, 0, curved)  # At x0 a depth too may have a kink.
            more = jnp.stack([curved * (y + r - equation.boundary(node.centre, x)), node.span * squares])
            controls += jnp.where(path.survival > 0, step.finite(dot(gamma, more[:, None])), 0)
    hedge = dot(gamma, hedge)
    if control.tilt is not None:
        tilt = dot(gamma[:, None], dot(control.tilt, left).T * (node.h / root))
        added, gamma = added - dot(tilt, y) - node.h * dot(gamma, total(dot(control.tilt, z))), gamma + tilt
    end = killed_step(equation, node.centre, node.span, x, left, moves, node.watch)
    if jumps is not None:
        end, unseen = jumps.in_a_step(node, x, y, z, left, end, words)
        added += dot(gamma, unseen)
    live, survival = _counts(equation, path.survival, added + hedge), path.survival * end.survival
    hedged = end.survival * dot(gamma[:, None], shrink.T)
    added, gamma = added + dot(gamma, end.exit_value), gamma * end.survival
    if end.contact is not None:
        guess = found[0] + dot(found[1], end.contact.x - x)
        gain, gained = across(equation, end.contact, guess)
        image = found[0] + dot(found[1], end.x - x)
        r += end.survival * (dot(gain, image) + gained - image)
        added, gamma = added + dot(gamma, gained), dot(gamma[:, None], gain.T)
    after = _Path(
        end.x,
        survival,
        gamma,
        path.total + jnp.where(live, added, 0),
        path.martingale + jnp.where(live, hedge, 0),
        rest - root * xi,
        path.score + stop.window * root * xi,
        stopping,
        controls,
    )
    r = r if pushed is None else r + pushed
    slopes = jnp.stack([path.gamma, hedged])
    so_far = path.total
    if stopping is not None:
        slopes = jnp.where(stopping.stopped, 0, slopes)
        response, loudness, level = (jnp.where(stopping.stopped, 0, a) for a in (response, loudness, level))
        so_far = jnp.where(stopping.stopped, stopping.total, so_far)
    change, inside = (jnp.where(for_law & live, a, 0) for a in (path.survival * r, survival))
    weight = total(jnp.abs(path.gamma).ravel()) / s.k
    weight = weight if stopping is None else jnp.where(stopping.stopped, 0, weight)
    response, loudness, level, weight = (
        jnp.where(for_y0 & live, a, 0) for a in (response, loudness, level, weight)
    )
    level += jnp.where(for_y0, so_far, 0)
    failed = 0 * jnp.stack([total(end.x), total(after.total)])
    parts = packed(ByNode(change, inside, response, loudness, level, weight, failed), x.dtype)
    return after, parts, jnp.where(for_y0, slopes, 0), fitted_z
