"""The steady state on a mesh: A c + s + <f> = 0, by Newton's method.

The first rounds are implicit steps in time, which grow fast. So of several steady states it finds the one
that long horizons lead to: C. Kelley and D. Keyes, "Convergence analysis of pseudo-transient continuation",
SIAM Journal on Numerical Analysis 35 (1998). An obstacle is a penalty in f, which stiffens meanwhile.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import linalg
from jaxtyping import Array, Float

from jaxbdsde.jax_tools.derivatives import stop_gradient, tangent_only
from jaxbdsde.jax_tools.lapack import in_turn
from jaxbdsde.methods.base import Task
from jaxbdsde.methods.mesh.assumptions import rounding
from jaxbdsde.methods.mesh.flux import FluxRule
from jaxbdsde.methods.mesh.forms import Coefficients, Form, Loads, by_differences, times_by_differences
from jaxbdsde.methods.mesh.forward import Laws
from jaxbdsde.methods.mesh.galerkin import System, cell_widths
from jaxbdsde.methods.mesh.quadrature import missed_loads, needs_finer_rule
from jaxbdsde.methods.mesh.space import SplineSpace
from jaxbdsde.methods.mesh.steps import uses_differences
from jaxbdsde.methods.mesh.sweep import Sweep, read_at_start, read_near
from jaxbdsde.methods.mesh.tuning import Tuning
from jaxbdsde.model.diffusion import times_sigma
from jaxbdsde.model.equation import Equation
from jaxbdsde.model.geometry import Point
from jaxbdsde.model.status import Failure
from jaxbdsde.scheme import generator
from jaxbdsde.scheme.time_grid import TimeGrid

_MOST_ROUNDS = 60
_SETTLED, _UNSETTLED = 1e-4, 1e-2  # Changes in a round, over the size of u: small enough, and a failure.
# In units of the rate at which X crosses a cell. The penalty begins at the first, and triples in each round
# up to the second, at which its error is below that of the cells.
_PENALTIES = 1e-3, 3e2
_TIE = 1e-4  # The pull on a spline outside the domain, over the ghost penalty's. Float32 must see it.
_FAR_SHARE = 0.1  # If so much of a mean comes from the edge of the mesh, that mean is not finite.
_DYING = 0.9  # The diffusion dies towards an edge if it is below this share of that at x0.
_LEAK = 0.3  # If so much of the law of X is not accounted for, A is singular but for rounding.


class _Steady:
    """The residual, and its Jacobian, on one mesh."""

    def __init__(self, space: SplineSpace, equation: Equation, x0: Point) -> None:
        self.space, self.equation, self.t = space, equation, jnp.zeros_like(equation.horizon)
        t, functions = self.t, {name: fn for name, fn in equation.functions.items() if name != "flux"}
        form, penalty, _, of_one = System.of(
            space, dataclasses.replace(equation, functions=functions), t, t, 2
        )
        self.generator, ones = form.matrix(), jnp.zeros((equation.shapes.k + 1, space.size), t.dtype)
        self._accurate = None
        if uses_differences(equation):
            self._accurate = by_differences(self.generator, of_one[0])
        if equation.stops:
            ones = penalty.loads(space, lambda x: jnp.append(equation.boundary(t, x), 1))
        self.source, self.exits = ones[:-1], ones[-1:]
        flux = System.of(space, equation, t, t, 2).flux if "flux" in equation.functions else None
        self.rule: FluxRule | None = flux and flux.rule

        b, a = stop_gradient(generator.coefficients(equation, t, t, 2, space.x))
        widths, depth = cell_widths(space), space.fade_depth()
        rates = jnp.stack([a[i, i] / widths[i] ** 2 + jnp.abs(b[i]) / widths[i] for i in range(len(b))])
        self.pace, self.crossing, far = 1 - depth**2, rates.sum(0), depth != 0
        # A path that halts at the edge never exits, and is paid nothing more; unless a drift brings it back.
        # One that dies away there, as a price's does at zero, does not.
        returns = (depth * b < 0) & (jnp.abs(b) > 1e-2 * jnp.abs(equation.b(t, x0))[:, None])
        self.escape = jnp.sum(jnp.where(returns, 0, rates * depth**2), 0)
        # An edge at which the diffusion dies and the drift turns X back is not far: X may stay there long.
        if equation.reads("diffusion", "x"):
            at_start = stop_gradient(generator.coefficients(equation, t, t, 2, x0[:, None])[1])
            far &= ~(returns & (jnp.diagonal(a) < _DYING * jnp.diagonal(at_start)).T)
        self.far = far.any(0)
        if space.cut is not None:
            held = stop_gradient(jnp.abs(jnp.diagonal(self.generator)) + _TIE * self.crossing.mean())
            self.generator += _TIE * held * _ties(space)

    def times_generator(self, c: Coefficients) -> Loads:
        return c @ self.generator if self._accurate is None else times_by_differences(self._accurate, c)

    def rate(self, x: Point, y: Array, gradient: Array, escape: Array, penalty: Array) -> Array:
        """At one point: f, and what the obstacle and the edge of the mesh add to it."""
        equation, t = self.equation, self.t
        z = times_sigma(equation.sigma(t, x), gradient)
        f, f_y = jax.jvp(lambda y: equation.f(t, x, y, z), (y,), (jnp.ones_like(y),))
        f -= jnp.where(f_y < 0, 0, escape) * y
        return f + penalty * jnp.maximum(equation.obstacle(t, x) - y, 0) if equation.is_american else f

    def _points(self, c: Coefficients, stiffness: Any) -> tuple[Array, ...]:
        space = self.space
        y, gradient = space.safe(space.grid.values(c)), space.safe(space.grid.gradients(c) * self.pace)
        return space.x, y, gradient, self.escape, stiffness * self.crossing

    def residual(self, c: Coefficients, stiffness: Any) -> Loads:
        space, rule = self.space, self.rule
        found = (
            self.times_generator(c)
            + self.source
            + space.loads(jax.vmap(self.rate, -1, -1)(*self._points(c, stiffness)))
        )
        if rule is None:
            return found
        fluxes = rule.mapped(space, lambda x, y: self.equation.flux(self.t, x, y), rule.values(space, c))
        return found + rule.loads(space, fluxes)

    def jacobian(self, c: Coefficients, stiffness: Any, damping: Any) -> Float[Array, "k*n k*n"]:
        """Less `damping` times the fastest growth that f gives, times M."""
        space, rule, (k, n), d = self.space, self.rule, c.shape, len(self.space.x)
        f_y, f_z = jax.vmap(jax.jacfwd(self.rate, (1, 2)), -1, -1)(*self._points(c, stiffness))
        growth = jnp.maximum(space.masked(jnp.nan_to_num(f_y).sum(1)).max(), 0)
        f_y -= damping * growth * np.eye(k, dtype=c.dtype)[..., None]
        orders = np.eye(1 + d * self.equation.reads_z, d, -1, dtype=int)
        factors = jnp.concatenate([f_y[:, :, None], f_z * self.pace], 2)[:, :, : len(orders)]
        factors = space.masked(jnp.where(jnp.isfinite(factors), factors, 0)).reshape(k * k, len(orders), -1)
        blocks = jax.vmap(lambda a: space.grid.terms(orders, a).matrix())(factors)
        if rule is not None and self.equation.reads("flux", "y"):
            slopes = rule.mapped(
                space,
                lambda x, y: jax.jacfwd(self.equation.flux, 2)(self.t, x, y).ravel(),
                rule.values(space, c),
            )
            blocks += jax.vmap(self._robin)(*rule.split(rule.weights * slopes))
        blocks = blocks.reshape(k, k, n, n) + np.eye(k, dtype=c.dtype)[..., None, None] * self.generator
        return blocks.transpose(1, 2, 0, 3).reshape(k * n, k * n)

    def _robin(self, on_walls: Array | None, on_cut: Array | None) -> Array:
        closed, cut = self.space.closed, self.space.cut
        on_walls = jnp.zeros_like(closed.points[0]) if on_walls is None else on_walls
        terms = closed.terms(np.zeros((1, len(closed.nodes)), int), on_walls[None])
        return Form(terms, None if on_cut is None or cut is None else cut.form(on_cut)).matrix()


def _ties(space: SplineSpace) -> Float[Array, "n n"]:
    """No equation holds a spline that lies outside the domain, so each is tied to one that lies inside.

    The ghost penalty passes the pull on to the domain. A tie to zero would drain u there.
    """
    volume = stop_gradient(space.volume()[0])
    anchor = jax.nn.one_hot(jnp.argmax(volume), len(volume), dtype=volume.dtype)
    return jnp.where(volume > 0, 0, anchor[:, None] - jnp.eye(len(volume), dtype=volume.dtype))


class _Factors:
    """Of a matrix that acts on rows."""

    def __init__(self, matrix: Array) -> None:
        self.scales = 1 / (jnp.abs(jnp.diagonal(matrix)) + np.finfo(matrix.dtype).tiny)
        self.factors = in_turn(linalg.lu_factor)((matrix * self.scales).T)

    def solve(self, loads: Array) -> Array:
        """The rows c with c J + loads = 0."""
        right = (loads.reshape(-1, len(self.scales)) * self.scales).T
        return -in_turn(linalg.lu_solve)(self.factors, right).T.reshape(loads.shape)  # type: ignore[no-any-return]

    def adjoint(self, row: Array) -> Array:
        """The weights that give `row . solve(loads)` from the loads."""
        found = in_turn(lambda factors, row: linalg.lu_solve(factors, row, trans=1))(self.factors, row)
        return -found * self.scales  # type: ignore[no-any-return]


def steady_sweep(
    task: Task, x0: Point, space: SplineSpace, grid: TimeGrid, tuning: Tuning, probes: Array | None
) -> Sweep:
    """As `sweep`, with one step from time 0 to infinity."""
    equation, k = task.equation, task.equation.shapes.k
    points = x0[:, None] if probes is None else jnp.concatenate([x0[:, None], probes], 1)
    functions = space.splines.products(points, gradients=True, recovered=task.order > 1)
    plain, rows = _Steady(*stop_gradient((space, equation, x0))), stop_gradient(functions)
    c, factors, change = _settled(plain, rows[0])
    for _ in range(task.order):  # Each further step of Newton's gives the root one more derivative.
        c += factors.solve(tangent_only(_Steady(space, equation, x0).residual(c, _PENALTIES[1])))

    fixed, start, volume = stop_gradient(c), rows[0, 0], plain.space.volume()
    if task.region.kind != "point":
        start = (
            start
            + plain.space.loads(jax.vmap(stop_gradient(task.region).contains, 1)(plain.space.x)[None] * 1.0)[
                0
            ]
        )
        start /= start.sum()
    weights = factors.adjoint(jnp.tile(start, k)).reshape(k, -1)
    laws, failed = _laws(plain, factors, fixed, start, weights, change)
    if k == 1:  # The mean time for which Y feels its driver is negative if the state is not stable.
        life = laws[0] * factors.solve(volume)
        failed |= jnp.sum(jnp.minimum(life, 0)) < -_LEAK * jnp.sum(jnp.abs(life))
    failed |= ~(change < _UNSETTLED)
    near = jnp.broadcast_to(fixed @ read_near(rows).T, (2, k, len(x0) + points.shape[1]))
    failure = jnp.where(failed, int(Failure.NO_STEADY_STATE), 0).astype(jnp.int32)
    at_start = read_at_start(task, c, functions[:, 0])
    missed = None
    if probes is not None and needs_finer_rule(task):
        loads = missed_loads(plain.equation, plain.space, plain.t, jnp.ones((), c.dtype), grid.dw[0], fixed)
        missed = jnp.sum(weights * loads, 1)
    us = jnp.stack([c, c])
    return Sweep(space.splines, us, at_start, near, laws, jnp.int32(0), None, failure, missed=missed)


def _settled(steady: _Steady, rows: Array) -> tuple[Coefficients, _Factors, Array]:
    """The root, the Jacobian there, and the relative change of u at these points in the last round."""
    equation, space, dtype = steady.equation, steady.space, steady.t.dtype
    c = jnp.zeros_like(steady.source)
    is_linear = not equation.is_american and not any(
        any(equation.functions[name].slope_reads(i)[2:])
        for name, i in [("driver", 2), ("driver", 3), ("flux", 2)]
        if equation.reads(name, "txyz"[i])
    )
    least = int(np.ceil(np.log(_PENALTIES[1] / _PENALTIES[0]) / np.log(3))) if equation.is_american else 1
    floor = rounding(space.box.knots.shape[1], dtype, equation)
    # On narrow cells, the edge of exercise creeps by one point in a round, and each such change is small.
    creeps = equation.is_american and len(space.x) == 1
    enough = max(1e-2 * _SETTLED, floor) if creeps else max(_SETTLED, 10 * floor)

    def relative(step: Coefficients, c: Coefficients) -> Array:
        """Over all of the mesh too, since x0 may be where u does not change."""
        size = jnp.abs(c @ rows.T).max() + 1e-3 * jnp.median(jnp.abs(c)) + np.finfo(dtype).tiny
        values, moves = (space.masked(jnp.abs(space.grid.values(a))) for a in (c, step))
        return jnp.maximum(jnp.abs(step @ rows.T).max() / size, jnp.mean(moves / (values + size)))

    def improve(state: tuple[Coefficients, Array, Array]) -> tuple[Coefficients, Array, Array]:
        c, n, _ = state
        stiffness, damping = jnp.minimum(_PENALTIES[0] * 3**n, _PENALTIES[1]), 2 * 0.6**n
        step = _Factors(steady.jacobian(c, stiffness, damping)).solve(steady.residual(c, stiffness))
        return c + step, n + 1, relative(step, c + step)

    if not is_linear:
        c += steady.source.sum(1, keepdims=True) / (steady.exits.sum() + 1e-30)  # A value that f can take.
        c = jax.lax.while_loop(
            lambda state: (state[1] < _MOST_ROUNDS) & ((state[1] <= least) | (state[2] > enough)),
            improve,
            (c, steady.t, steady.t + 1),
        )[0]
    factors = _Factors(steady.jacobian(c, _PENALTIES[1], 0))
    for _ in range(1 + is_linear):
        c += (step := factors.solve(steady.residual(c, _PENALTIES[1])))
    return c, factors, relative(step, c)


def _laws(
    steady: _Steady, factors: _Factors, c: Coefficients, start: Array, weights: Array, change: Array
) -> tuple[Laws, Array]:
    """Also whether y0 is made at the edge of the mesh, or by rounding. `weights` are its slopes in loads."""
    equation, space, dtype = steady.equation, steady.space, c.dtype
    x, y, gradient, *_ = steady._points(c, 0)
    sources = jnp.abs(
        jax.vmap(
            lambda x: equation.f(
                steady.t, x, 0 * y[:, 0], times_sigma(equation.sigma(steady.t, x), 0 * gradient[..., 0])
            ),
            -1,
            -1,
        )(x)
    )
    sources = jnp.where(jnp.isfinite(sources), sources, 0)
    # The outer part of the mesh, in which a sum that diverges has most of its terms.
    outer = jnp.clip(space.loads(steady.far[None].astype(dtype)) * 1e3, 0, 1)

    def is_far(terms: Array) -> Array:
        return jnp.sum(outer * jnp.abs(terms)) > _FAR_SHARE * jnp.sum(jnp.abs(terms))

    failed = is_far(weights * space.loads(sources))
    law = jnp.abs(weights).sum(0) * space.volume()  # Splines that hardly meet the domain can be large.
    law /= law.sum()
    y0, zero = c @ start, jnp.zeros((), dtype)
    if not equation.stops:
        return Laws(law, jnp.zeros((2, len(c)), dtype), zero, zero + jnp.inf, change), failed
    is_own = len(c) == 1 and not (
        equation.reads_z
        or equation.reads("driver", "y")
        or equation.reads("flux", "y")
        or equation.is_american
    )
    escape = space.grid.terms(np.zeros((1, len(x)), int), space.masked(steady.escape)[None]).matrix()
    green = weights[0] if is_own else _Factors(steady.generator - escape).adjoint(start)
    chance, times = steady.exits[0] @ green, space.volume()[0] * green
    leak = jnp.abs(chance + escape.sum(0) @ green - 1)
    time = jnp.where(is_far(times) | ~(leak < _LEAK), jnp.inf, times.sum())
    added = jnp.stack([0 * y0, y0 - jnp.nan_to_num(steady.source @ green)])
    laws = Laws(law, added, jnp.clip(jnp.nan_to_num(chance), 0, 1), time, change)
    return laws, failed | (is_own & ~(leak < _LEAK))
