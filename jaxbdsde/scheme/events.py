"""Where the data jump or pulse in time, so that steps can be broken there.

Two solves that both step over an event agree, so no comparison shows it. Instead each function that reads
t is sampled on a fine grid of times, at a few states. Bisection then places each jump to rounding, and the
breaks that are left over go where the data bend too fast for a step, or are far above their mean size.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxbdsde.jax_tools.compilation import Work, tuned_jit
from jaxbdsde.jax_tools.derivatives import stop_gradient
from jaxbdsde.model.dates import APART, date_shares
from jaxbdsde.model.diffusion import amplitudes
from jaxbdsde.model.equation import Equation
from jaxbdsde.model.geometry import Point
from jaxbdsde.model.region import Region
from jaxbdsde.scheme.time_grid import Loudness

BREAKS = 32  # By default, beside the problem's own `jump_times`.

_TIMES = 2048  # So two samples fall in an event that lasts a thousandth of the horizon.
_BISECTIONS = 13  # To the rounding of float32.
_ROUNDINGS = 3  # Of a jump's time: in the user's function, in the bisection and in the grid.
_STATES, _COMPONENTS = 32, 9  # A larger value, such as a big matrix, is summed in as many groups.
_AT_ONCE = 2**22  # Entries of the functions' values.
_REACH = 6.0  # Of a ray from x0, in spreads of X. States lie on its first half.
# The figures below are shares of a function's mean size.
_LEAST_JUMP = 1e-4  # Smaller ones drown in rounding.
_PULSE = 5e-3  # The error of the midpoint rule over one step, from which there is a pulse.
_PER_PIECE = 1e-7  # The error that is then aimed at for each piece, as far as the breaks last.
_INTENSE = 3.0  # Where b, sigma^2 or f is above this, a step does the work of several.


class Events(NamedTuple):
    """Shares of the horizon. Those that are not used are 1."""

    jumps: Float[Array, " jumps"]
    pulses: Float[Array, " pulses"]
    missed: Float[Array, ""]  # The relative error from jumps that got no break, and from rounding the others.

    def breaks(self, every: int = 1) -> Float[Array, " breaks"]:
        """All the jumps, and every so many of the other breaks."""
        pulses = jnp.where(np.arange(len(self.pulses)) % every == 0, self.pulses, 1)
        return jnp.sort(jnp.concatenate([self.jumps, pulses]))[: len(self.jumps)]


def timed(equation: Equation) -> list[str]:
    """The functions that read t."""
    unread = {"terminal", *["boundary"] * (not equation.stops)}
    return [name for name in sorted(equation.functions.keys() - unread) if equation.reads(name, "t")]


def most_breaks(equation: Equation, count: int) -> int:
    """The length of `Events.breaks`."""
    given = 0 if equation.jump_times is None else len(equation.jump_times)
    dates = sum(len(a) for a in (equation.exercise_times, equation.monitoring_times) if a is not None)
    return (count + given if timed(equation) else 0) + dates


@tuned_jit(
    lambda equation, *_: Work.SMALL_ARRAYS if equation.shapes.d == 1 else Work.NOTHING, static_argnums=(2,)
)
def may_have_events(equation: Equation, region: Region, steps: int) -> Bool[Array, ""]:
    """If not, `find_events` would find none, and a solve is cheaper without its breaks."""
    bends = _Signals(equation, region, region.interior_point(equation.geometry)).bends
    return (jnp.abs(jnp.diff(bends)).max() > _LEAST_JUMP / 2) | _has_pulse(bends, steps)


def find_events(equation: Equation, region: Region, x0: Point, steps: int, count: int) -> Events | None:
    """At most `count` breaks, and the problem's `jump_times` and dates. None if there can be none."""
    found = _searched(equation, region, x0, steps, count) if count and timed(equation) else None
    dates = [jnp.where(a > APART, a, 1) for a in date_shares(equation) if a is not None]
    if not dates:
        return found
    found = found or Events(dates[0][:0], dates[0][:0], jnp.zeros((), x0.dtype))
    return found._replace(jumps=jnp.concatenate([found.jumps, *dates]))


def _searched(equation: Equation, region: Region, x0: Point, steps: int, count: int) -> Events:
    equation, region, x0 = stop_gradient((equation, region, x0))
    signals = _Signals(equation, region, x0)
    bends, ticks = signals.bends, jnp.asarray(signals.ticks)
    steep = jnp.minimum(bends[:-1], bends[1:])
    heights, where = jax.lax.top_k(steep, min(count, _TIMES))

    def bisect(_: int, ends: Array) -> Array:
        times = jnp.stack([ends[0], (ends[0] + ends[1]) / 2, ends[1]])
        gaps = jnp.abs(jnp.diff(signals(times.ravel()).reshape(-1, *times.shape), axis=1)).sum(0)
        return jnp.where(
            gaps[0] > gaps[1], jnp.stack([*times[:2], gaps[0]]), jnp.stack([*times[1:], gaps[1]])
        )

    _, after, gap = jax.lax.fori_loop(
        0, _BISECTIONS, bisect, jnp.stack([ticks[where], ticks[where + 1], heights])
    )
    is_jump = (gap > heights / 2) & (gap > _LEAST_JUMP)
    beside = is_jump[:, None] & (jnp.abs(where[:, None] + 0.5 - np.arange(_TIMES + 1)) < 1)
    smooth, left, intensity = jnp.where(beside.any(0), 0, bends), count - is_jump.sum(), signals.intensity()
    pulses = _pulses(_density(smooth, intensity, is_jump.any(), steps), left, count)
    jumps = jnp.pad(jnp.where(is_jump, after, 1), (0, count - len(after)), constant_values=1)
    if equation.jump_times is not None:
        given = equation.clock(equation.jump_times) / equation.horizon
        jumps = jnp.concatenate([jnp.where(given > 0, given, 1), jumps])
    # Each jump that is left over is off by about a quarter of a step, to either side.
    left_over = jnp.where(is_jump[-1], jnp.sum(jnp.where(steep <= heights[-1], steep, 0) ** 2), 0)
    shifts = jnp.maximum(gap, jnp.abs(jnp.diff(intensity))[where]) * after
    rounding = _ROUNDINGS * np.finfo(x0.dtype).eps * jnp.sqrt(jnp.sum(jnp.where(is_jump, shifts, 0) ** 2))
    return Events(jumps, pulses, jnp.sqrt(left_over) / (4 * steps) + rounding)


def loudness(equation: Equation, region: Region, x0: Point) -> Loudness | None:
    """The size of g at shares of the horizon; None if it does not read t."""
    if not equation.reads("noise", "t"):
        return None
    equation, region, x0 = stop_gradient((equation, region, x0))
    return lambda shares: jnp.abs(_reader(equation, region, x0, ["noise"])(shares)[0]).sum((0, 1))


class _Signals:
    """The functions that read t, at a few states, in units of their mean size."""

    def __init__(self, equation: Equation, region: Region, x0: Point) -> None:
        self.ticks = np.linspace(1e-5, 1 - 1e-5, _TIMES + 1).astype(x0.dtype)
        self._read = _reader(equation, region, x0, timed(equation))
        samples = self._read(jnp.asarray(self.ticks))
        self._sizes = [jnp.abs(a).mean((1, 2), keepdims=True) * a.shape[1] for a in samples]
        self.bends = jnp.pad(jnp.abs(jnp.diff(self._scaled(samples), 2)).sum(0), 1, "edge")  # At each tick.
        self._samples = dict(zip(timed(equation), samples, strict=True))

    def intensity(self) -> Float[Array, " times"]:
        """The largest of b, sigma^2 and f at each tick, each over its mean."""
        found = jnp.zeros_like(self.bends)
        for name, power in ("drift", 1), ("diffusion", 2), ("driver", 1):
            if name in self._samples:
                rate = jnp.abs(self._samples[name]).sum((0, 1)) ** power
                found = jnp.fmax(found, rate / rate.mean())
        return found

    def __call__(self, shares: Array) -> Float[Array, "signals times"]:
        return self._scaled(self._read(shares))

    def _scaled(self, values: list[Array]) -> Float[Array, "signals times"]:
        parts = [a / jnp.where(size > 0, size, 1) for a, size in zip(values, self._sizes, strict=True)]
        return jnp.concatenate([a.reshape(-1, a.shape[-1]) for a in parts])


def _has_pulse(bends: Float[Array, " times"], steps: int) -> Bool[Array, ""]:
    return bends.max() * (_TIMES**2 / 24) > _PULSE * float(steps) ** 3


def _density(bends: Array, intensity: Array, has_jump: Array, steps: int) -> Float[Array, " times"]:
    """Of the breaks that share out evenly the error of the midpoint rule, and the work of an event.

    Without the latter, all of a short event would be one piece in both solves, which then agree.
    """
    errors, has_pulse = bends * (_TIMES**2 / 24), _has_pulse(bends, steps)  # Over the cube of a length.
    for_bends = jnp.where(has_pulse, jnp.cbrt(errors / _PER_PIECE), 0)
    for_work = jnp.where((has_pulse | has_jump) & (intensity > _INTENSE), steps * intensity, 0)
    return jnp.maximum(jnp.maximum(for_bends, for_work) - steps, 0)


def _pulses(density: Float[Array, " times"], left: Array, count: int) -> Float[Array, " count"]:
    """At most `left` breaks."""
    wanted = jnp.cumsum(density) / _TIMES
    used = jnp.minimum(left, jnp.floor(wanted[-1]))
    # The outermost breaks lie far in the tails, since the rest of a step is read far from them.
    rank = np.arange(count, dtype=density.dtype)
    levels = wanted[-1] * (rank + 0.1) / jnp.maximum(used - 0.8, 1)
    before = jnp.concatenate([wanted[:1] * 0, wanted[:-1]])
    covered = jnp.clip((levels[:, None] - before) / jnp.maximum(wanted - before, 1e-20), 0, 1)
    return jnp.where(rank < used, (covered.sum(1) - 0.5) / _TIMES, 1)


def _reader(
    equation: Equation, region: Region, x0: Point, names: list[str]
) -> Callable[[Array], list[Array]]:
    """From shares of the horizon to each function's values, of shape (components, states, times)."""
    s, rng = equation.shapes, np.random.default_rng(0)
    x, walls, is_wall = _rays(equation, region, x0)
    y = jnp.nan_to_num(jax.vmap(equation.terminal)(x), posinf=0, neginf=0)
    # Data that vanish would hide an event in a factor of y or z.
    size = jnp.where(jnp.any(y != 0), jnp.abs(y).mean(), 1)
    y += size * rng.uniform(0, 0.5, y.shape).astype(y.dtype)
    z = size / jnp.sqrt(equation.horizon * s.m) * rng.standard_normal((len(x), s.k, s.m)).astype(y.dtype)
    calls: dict[str, tuple[Callable[..., Array], tuple[Array, ...]]] = {
        "drift": (equation.b, (x,)),
        "diffusion": (equation.sigma, (x,)),
        "driver": (equation.f, (x, y, z)),
        "noise": (equation.g, (x, y, z)),
        "boundary": (lambda t, x, is_wall: jnp.where(is_wall, equation.boundary(t, x), 0), (walls, is_wall)),
        "flux": (equation.flux, (walls, y)),
        "obstacle": (equation.obstacle, (x,)),
    }
    far = 2 * jnp.abs(x).max() + 1  # A bound that jumps to infinity must still be seen to.

    def face(name: str, t: Array, x: Point) -> Array:
        return jnp.nan_to_num(equation.functions[name](equation.clock(t), x), posinf=far, neginf=-far)

    calls |= {name: (functools.partial(face, name), (x,)) for name in names if name not in calls}

    def values(name: str, shares: Array) -> Array:
        (fn, states), code = calls[name], equation.functions[name].code
        entries = max(math.prod(code.shape), s.d)
        count = _STATES if any(code.reads[1:]) or name == "boundary" else 1
        states = jax.tree.map(lambda a: a[: max(min(count, 2**13 // entries), min(count, 4))], states)

        def at(t: Array) -> Array:
            found = jax.vmap(lambda *state: _grouped(fn(t, *state).ravel()), out_axes=1)(*states)
            return jnp.where(jnp.isfinite(found), found, 0)

        times, at_once = shares * equation.horizon, _AT_ONCE // (entries * len(states[0])) + 1
        if at_once >= len(times):
            return jax.vmap(at, out_axes=2)(times)
        return jnp.moveaxis(jax.lax.map(at, times, batch_size=at_once), 0, 2)

    return lambda shares: [values(name, shares) for name in names]


def _grouped(entries: Float[Array, " n"]) -> Float[Array, " components"]:
    if len(entries) <= _COMPONENTS:
        return entries
    weighted = entries * np.random.default_rng(0).uniform(1, 2, len(entries)).astype(entries.dtype)
    return jnp.pad(weighted, (0, -len(entries) % _COMPONENTS)).reshape(-1, _COMPONENTS).sum(0)


def _rays(
    equation: Equation, region: Region, x0: Point
) -> tuple[Float[Array, "states d"], Float[Array, "states d"], Bool[Array, " states"]]:
    """Along rays from x0: a point inside the domain, the first on its boundary, and whether there is one."""
    rng, dtype, geometry = np.random.default_rng(1), x0.dtype, equation.geometry
    times = equation.horizon * np.linspace(0.05, 0.95, 7, dtype=dtype)
    b, sigma = jax.vmap(lambda t: (equation.b(t, x0), amplitudes(equation.sigma(t, x0))))(times)
    spread = jnp.nanmax(sigma * jnp.sqrt(equation.horizon) + jnp.abs(b) * (equation.horizon / 3), 0)
    normals = rng.standard_normal((_STATES // 2, 1, len(x0))) * np.array([[1], [-1]])
    normals = (normals / np.abs(normals).max(2, keepdims=True)).reshape(_STATES, -1).astype(dtype)
    rays, reach = normals * (_REACH * spread + 2 * region.reach), jnp.ones(_STATES, dtype)
    if geometry.parts:
        ticks = np.arange(1, 33, dtype=dtype) / 32

        def narrow(n: Array, inner: Array) -> Array:
            width = 32.0 ** -n.astype(dtype)
            points = x0 + (inner + width * ticks[:, None])[..., None] * rays
            inside = jax.vmap(jax.vmap(geometry.contains))(points)
            return inner + width * jnp.where(inside, 1, ticks[:, None] - ticks[0]).min(0)

        reach = jax.lax.fori_loop(0, 4, narrow, 0 * reach)
    places = (np.arange(_STATES) * (5**0.5 - 1) / 2 % 1).astype(dtype)
    inner = x0 + (places * jnp.minimum(reach, 0.5))[:, None] * rays
    return inner, x0 + reach[:, None] * rays, reach < 1
