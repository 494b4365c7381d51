"""The fit of v at every node, backward in time.

At each of the paths' points, two opposite steps give v and its gradient from the fit at the next node. So Z
is the gradient of a fit, and needs no regression of its own.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxbdsde.jax_tools import draws
from jaxbdsde.jax_tools.derivatives import stop_gradient
from jaxbdsde.jax_tools.fusion import dot, total
from jaxbdsde.jax_tools.packing import unpacked
from jaxbdsde.jax_tools.paths_last import each_path
from jaxbdsde.jax_tools.sample import Sample
from jaxbdsde.jax_tools.smoothing import Blur, kink_shapes, smoothed
from jaxbdsde.methods import diagnostics
from jaxbdsde.methods.base import Task
from jaxbdsde.methods.hints import EquationHints
from jaxbdsde.methods.paths import step
from jaxbdsde.methods.paths.fits import restored, stored
from jaxbdsde.methods.paths.forward import design_paths
from jaxbdsde.methods.paths.time_grid import Loop, Node, pick
from jaxbdsde.model.diffusion import times_sigma
from jaxbdsde.model.equation import Equation, Slope, Value
from jaxbdsde.model.geometry import Point
from jaxbdsde.regression.adaptive import Adaptive
from jaxbdsde.regression.base import DesignPoints, Fit
from jaxbdsde.scheme.bridge import KilledStep, killed_step
from jaxbdsde.scheme.mirror import across

# The paths follow a new fit's control until the root of its mean energy, the integral of |a|^2, moves by less
# than this. Their laws then differ by a shift of about so many standard deviations.
_SETTLED, _MOST_SWEEPS = 0.5, 6
_MATRIX_NOISES = 32  # With more, the paths are too few to tell the second derivatives apart.


class FitByNode(NamedTuple):
    """Each has a first axis for the nodes. Means are over the paths."""

    fits: Any
    y: Float[Array, "nodes k"]
    z: Float[Array, "nodes k m"]
    bend: Float[
        Array, "nodes k *m"
    ]  # Half of the mean second derivatives of v in B, or of their diagonal's mean.
    energy: Float[Array, " nodes"] | None
    kappa: Float[Array, "nodes m"] | None
    broken: Bool[Array, " nodes"]
    probes: tuple[Array, Array, Array]  # x, y and z on a few paths, which are their last axis.


class _Start(NamedTuple):
    """What the two opposite steps from a point share."""

    x: Point
    z: Slope
    control: step.Control
    xi: Float[Array, " m"]
    span: Array


class _Target(NamedTuple):
    v: Value
    gradient: Float[Array, "k d"]
    z: Slope
    turn: Slope  # Half of the second derivatives of v in B, times xi.
    xi: Float[Array, " m"]
    excess: Array  # Of the squared increment of B over its mean.
    energy: Array | None
    kappa: Float[Array, " m"] | None


def fitted(task: Task, basis: Any, loop: Loop, nodes: Node, key: Array, slows: bool) -> Any:
    """A `FitByNode`, packed; after as many as it takes for the paths to go where the control leads.

    With `slows`, X may slow down where the grid is too coarse for its drift.
    """
    blank = _blank(task, basis, key)
    if not task.equation.reads_z:
        return _sweep(task, basis, loop, nodes, blank, None, key, slows)[0]
    plain = stop_gradient((dataclasses.replace(task, differentiating=False), basis, nodes, blank))

    def improve(state: Any) -> Any:
        sweep, followed = _sweep(plain[0], plain[1], loop, plain[2], plain[3], state[0], key, slows)
        unsettled = jnp.abs(jnp.sqrt(unpacked(sweep).energy.sum()) - jnp.sqrt(followed)) > _SETTLED
        return sweep, unsettled & (state[2] < _MOST_SWEEPS), state[2] + 1

    zero = plain[0].packed(_zero_sweep(task, plain[3]))
    start = jax.tree.map(lambda a: jnp.zeros((len(nodes.t), *a.shape), a.dtype), zero), np.True_, np.int32(1)
    sweep = jax.lax.while_loop(lambda state: state[1], improve, start)[0]
    # Reverse mode cannot go through an open-ended loop.
    return _sweep(task, basis, loop, nodes, blank, sweep, key, slows)[0] if task.differentiating else sweep


def _sweep(
    task: Task, basis: Any, loop: Loop, nodes: Node, blank: Any, guide: Any, key: Array, slows: bool
) -> tuple[Any, Array]:
    """On paths that follow the sweep `guide`. It also gives the mean energy of that control."""
    equation, sample, table = task.equation, task.sample, task.packed(nodes, 1)
    paths = design_paths(task, loop, nodes, guide, draws.key_for(key, draws.Use.PATHS))
    words = draws.path_words(draws.key_for(key, draws.Use.FIRST_STEP), sample.index() // 2)
    terminal = stop_gradient(equation.functions["terminal"])
    ends = (
        each_path(lambda x: smoothed(terminal, x, None)[1], paths.final[0]) if kink_shapes(terminal) else []
    )

    def back(node: Node, x: Array, carry: tuple[Any, list[Blur]]) -> tuple[Any, Any]:
        later, at = restored(carry[0], equation), x
        if task.differentiating and task.region.kind == "point":  # The paths have no derivative, but x0 has.
            at = jnp.where(node.number == 0, task.region.center[:, None], x)
        found = _targets(task, node, later, slows, at, words)
        trace, bend = _bends(sample, *stop_gradient((found.turn, found.xi)))
        v = found.v - trace[:, None] * found.excess  # Most of the noise that opposite steps leave.
        hints = _hints(task, node.t, carry[1]).blurred(x, ends, sample.mean_last)
        design = DesignPoints(x.T, sample.real(), sample, hints.equation.clock(hints.t), hints)
        slopes = jnp.moveaxis(found.gradient, -1, 0)
        learning = draws.key_for(key, draws.Use.LEARNING, node.number)
        fit = basis.fit(design, v.T, slopes, stop_gradient(later), node.last, learning)
        y, z, energy, kappa = jax.tree.map(sample.mean_last, (v, found.z, found.energy, found.kappa))
        probes = stop_gradient(tuple(sample.head_last(a, diagnostics.PROBES) for a in (x, v, found.z)))
        sweep = FitByNode(stored(fit), y, z, bend, energy, kappa, ~fit.is_finite(), probes)
        return (sweep.fits, hints.blurs), task.packed(sweep)

    def visit(carry: Any, n: Array, x: Array) -> Any:
        node = pick(table, n)
        return loop.if_used(node, functools.partial(back, node, x), carry)

    return paths.unwind(visit, (blank, _sharp(task)))[1], sample.mean_last(paths.final[1])


def _targets(task: Task, node: Node, later: Fit, slows: bool, x: Array, words: Any) -> _Target:
    """v at the paths' points, from the fit at the next node."""
    equation = task.equation
    read = functools.partial(_read, equation, node, later)
    start = each_path(functools.partial(_start, equation, node, read, slows), x, words)

    def one_way(sign: Array) -> Any:
        return each_path(functools.partial(_stepped, equation, node, read, sign), start)

    # On a CPU, a further axis would put transposes around every product.
    signs: Any = np.array([1, -1], x.dtype)
    both = jax.lax.map(one_way, signs) if task.on_cpu else jax.vmap(one_way)(signs)
    return each_path(functools.partial(_target, equation, node), start, *both)  # type: ignore[no-any-return]


def _read(equation: Equation, node: Node, later: Fit, x: Point) -> tuple[Value, Array]:
    """The value and the gradient at the next node."""
    # The one that is not wanted may be NaN, which must not reach a derivative.
    ends = [jax.lax.select(node.last == is_last, x, stop_gradient(x)) for is_last in (True, False)]
    pairs = zip(step.read_terminal(equation, ends[0]), step.read_fit(later, ends[1]), strict=True)
    found: Any = tuple(jax.lax.select(node.last, a, b) for a, b in pairs)
    if node.next_exercise is None:
        return found  # type: ignore[no-any-return]
    return step.or_exercised(equation, node.centre + node.span / 2, x, found, node.next_exercise)


def _start(equation: Equation, node: Node, read: Any, slows: bool, x: Point, words: Any) -> _Start:
    s, control = equation.shapes, step.Control()
    z: Any = np.zeros((s.k, s.m), x.dtype)
    if equation.reads_z:
        y, z = step.y_and_z(equation, node.t, x, read(x))
        control = step.control_at(equation, node.t, x, y, z)
    xi = step.shrunk(equation, control, draws.stream(words, node.number, s.m, x.dtype))
    return _Start(x, z, control, xi, step.stable_span(equation, node, x, xi) if slows else node.span)


def _stepped(equation: Equation, node: Node, read: Any, sign: Array, start: _Start) -> tuple[Value, Array]:
    """What one of the two opposite steps is worth, and its gradient."""

    def moved(x: Point) -> KilledStep:
        moves = step.steered(equation, node, x, start.control)[0]
        return killed_step(equation, node.centre, start.span, x, sign * start.xi, moves, node.watch)  # type: ignore[no-any-return]

    end, pull_back = jax.vjp(moved, start.x)
    value, gradient = read(end.x)
    if end.contact is not None:
        return _with_flux(equation, end, pull_back, value, gradient)

    def back(value: Array, gradient: Array, unit: Array) -> Array:
        return pull_back(KilledStep(end.survival * gradient, value, unit))[0]  # type: ignore[no-any-return]

    gradient = step.by_component(back, value, gradient, np.eye(len(value), dtype=value.dtype))
    return end.survival * value + end.exit_value, gradient


def _target(equation: Equation, node: Node, start: _Start, values: Array, gradients: Array) -> _Target:
    s, (x, z, control, xi, span) = equation.shapes, start
    sigma, (plus, minus) = equation.sigma(node.t, x), step.finite(gradients)
    v, gradient = (values[0] + values[1]) / 2, (plus + minus) / 2
    turn = times_sigma(sigma, plus - minus) * (jax.lax.rsqrt(span) / 4)
    if equation.reacts:

        def react(x: Point) -> tuple[Value, Array]:
            return step.react(equation, node, step.steered(equation, node, x, control)[1], v, z, control)  # type: ignore[no-any-return]

        if equation.reads("driver", "x") or equation.reads("noise", "x"):
            r, pull_back, growth = jax.vjp(react, x, has_aux=True)
            own = step.finite(step.by_component(pull_back, np.eye(s.k, dtype=x.dtype))[0])
        else:
            (r, growth), own = react(x), jnp.zeros_like(gradient)
        v, gradient = v + r, gradient + dot(growth[:, None], gradient.T) + own
    c = step.taken_from_b(equation, control)
    excess = span * (dot(xi, xi) - s.m + (0 if c is None else total(dot(c, c))))
    energy = None if control.a is None else node.h * dot(control.a, control.a)
    return _Target(v, gradient, times_sigma(sigma, gradient), turn, xi, excess, energy, control.kappa(node))


def _with_flux(
    equation: Equation, end: KilledStep, pull_back: Any, value: Value, gradient: Array
) -> tuple[Value, Array]:
    """What a step is worth, and its gradient, from the value and the gradient at its end."""

    def worth(moved: KilledStep) -> Value:
        assert moved.contact is not None
        y, guess = (value + dot(gradient, x - end.x) for x in (moved.x, moved.contact.x))
        gain, added = across(equation, moved.contact, stop_gradient(guess))
        return moved.survival * (dot(gain, y) + added) + moved.exit_value

    found, back = jax.vjp(worth, end)
    return found, step.by_component(
        lambda unit: pull_back(*back(unit))[0], np.eye(len(value), dtype=value.dtype)
    )


def _bends(sample: Sample, turn: Float[Array, "k m n"], xi: Float[Array, "m n"]) -> tuple[Value, Array]:
    """The mean of the diagonal, and the `bend` of a sweep."""
    trace = sample.mean_last(turn * xi).mean(1)
    if len(xi) > _MATRIX_NOISES:
        return trace, trace
    rest = sample.exchange(sample.without_padding(turn - trace[:, None, None] * xi) @ xi.T) / sample.size
    return trace, rest + trace[:, None, None] * np.eye(len(xi), dtype=xi.dtype)


def _zero_sweep(task: Task, blank: Any) -> FitByNode:
    """One node's, for a problem with a control."""
    s, probes = task.equation.shapes, min(diagnostics.PROBES, task.sample.size)

    def zeros(*shape: int) -> Any:
        return np.zeros(shape, task.dw.dtype)

    bend = zeros(s.k) if s.m > _MATRIX_NOISES else zeros(s.k, s.m, s.m)
    points = zeros(s.d, probes), zeros(s.k, probes), zeros(s.k, s.m, probes)
    return FitByNode(blank, zeros(s.k), zeros(s.k, s.m), bend, zeros(), zeros(s.m), np.False_, points)  # type: ignore[arg-type]


def _hints(task: Task, t: Array, blurs: list[Blur]) -> EquationHints:
    return stop_gradient(EquationHints(task.equation, t, task.h, blurs))  # type: ignore[no-any-return]


def _sharp(task: Task) -> list[Blur]:
    shapes, dtype = kink_shapes(task.equation.functions["terminal"]), task.h.dtype
    return [Blur(np.zeros(shape, dtype), np.full(shape, 1e-12, dtype)) for shape in shapes]  # type: ignore[arg-type]


def _blank(task: Task, basis: Any, key: Array) -> Any:
    """A stored fit that is zero. The last step reads the terminal function in its place."""
    s, sample, hints = task.equation.shapes, task.sample, _hints(task, task.h, _sharp(task))
    x = np.zeros((sample.rows, s.d), task.h.dtype)
    if isinstance(basis, Adaptive):
        return stored(basis.blank(DesignPoints(x, None, sample, hints.t, hints), s.k))  # type: ignore[arg-type]

    def fit(x: Array) -> Any:
        design = DesignPoints(x, sample.real(), sample, hints.t, hints)
        return stored(basis.fit(design, jax.vmap(task.equation.terminal)(x), None, None, np.True_, key))

    return jax.tree.map(lambda s: jnp.zeros(s.shape, s.dtype), jax.eval_shape(fit, x))
