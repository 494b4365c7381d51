"""Where the knots go: evenly in units of X's own spread, closer where X is likely, and closer at walls."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxbdsde.jax_tools.derivatives import stop_gradient, tangent_only
from jaxbdsde.jax_tools.fusion import fusion_barrier, least
from jaxbdsde.methods.mesh.details import PLACES, Details, details_of, graded, joined, sharp_places
from jaxbdsde.methods.mesh.grid import tensor_points
from jaxbdsde.methods.mesh.pilot import LEVELS, REACH, pilot_extent, pilot_times
from jaxbdsde.methods.mesh.sharing import typical_values
from jaxbdsde.methods.mesh.shortfall import extended
from jaxbdsde.methods.mesh.singular import Singular
from jaxbdsde.model.diffusion import amplitudes, length
from jaxbdsde.model.equation import Equation
from jaxbdsde.model.geometry import Geometry, Point
from jaxbdsde.model.region import Region
from jaxbdsde.model.status import WarningFlag, flag
from jaxbdsde.scheme.time_grid import TimeGrid

# The error of y0 from a cell goes as X's density there times about the sixth power of its width. So the
# best widths go as the sixth root of the density.
_ROOT = 6
_MOST_STRETCH = 4.0  # Of the reach, on a guess from one point of the driver.
_CORE_PIECES = 4  # Of the stretch that X covers with no noise at all.
_CORE_SPREADS = 8  # That stretch counts as at most this many spreads, or the tails would get no cells.
# A cell at a wall that X is sure to reach is narrower by up to this share. Few cells cannot spare so much.
# Of 0, 0.35, 0.7 and 0.9, larger shares were better for a rare exit and worse for a cube of seven cells.
_WALL_GRADING, _UNGRADED_CELLS = 0.7, 3
_SQUARED_FROM = 12  # With so many cells, the knots at a singular wall go as the squares of their numbers.
# The level from which the generator fades out, towards an edge that is no wall. X gets there with a chance of
# 6e-5. Between 3 and 5, the errors on the shipped options change by less than 1e-6.
_FADE_FROM = 4.0, 3.5  # The second is for a mesh that checks the first.
_HALT_AT = REACH, REACH - 0.5
# The diffusion dies away at an edge if its spread there is below this share of that at x0.
_DEGENERATE = 0.25
_MARGIN = 0.005  # Around a ball, of its width, so that no side of the box touches it.
_SNAPSHOTS, _SWEPT = (
    17,
    0.03,
)  # A level set that moves is sought so often, and this share is added to its box.
_SHRINKS = 3  # Rounds of the search for a box around a level set.


class _Outline(NamedTuple):
    """Where X goes, whatever the walls."""

    marks: Float[Array, "d marks"]  # How far it gets at each of `_levels`.
    spreads: Float[Array, "d pieces"]
    edges: Float[Array, "2 d"]
    closed: Bool[Array, "2 d"]  # The sides that curved faces keep the domain from.
    details: Details | None  # Beside those of the domain's own shapes.
    hit_undefined: Bool[Array, ""]
    singular: Singular | None


class Recipe(NamedTuple):
    """All that it takes to lay the same mesh within other walls."""

    outline: _Outline
    places: Float[Array, "d cells+1"]
    fading: Float[Array, "2 2 d"]  # Where that begins and ends, on a side that is no wall.


class MeshBox(NamedTuple):
    """The box of the mesh and its knots. Pairs hold the lower and the upper side."""

    knots: Float[Array, "d cells+1"]
    walled: Bool[Array, "2 d"]  # Whether that side of the box is a wall of the domain.
    unfaded: Float[Array, "2 d"]  # The part of the box on which the generator is X's own.
    halts: Float[Array, "2 d"]  # Where it has faded out altogether.
    hit_undefined: Bool[Array, ""]
    recipe: Recipe | None = None  # If the domain moves.

    def with_own_flags(self, flags: Array) -> Array:
        """A step's mesh follows an exit only roughly, so it blurs a zero of sigma that travels with one."""
        singular = self.recipe and self.recipe.outline.singular
        if not singular or singular.travels is None:
            return flags
        return flags | flag(WarningFlag.DEGENERATE, singular.travels)


def mesh_boxes(
    equation: Equation,
    region: Region,
    x0: Point,
    grid: TimeGrid,
    places: list[Float[Array, "d cells+1"]],
    stretch: Array | np.ndarray,
    twice: bool = False,
) -> list[MeshBox]:
    """The mesh, and others to check it, on which the generator fades out sooner.

    Only knots on walls, and next to singular ones, have a derivative. Moving the others would drag points
    over the data's jumps.

    Args:
        places: Where the knots of each go, from 0 to 1 in the measure that suits X.
        stretch: A factor on how far into the tails of X the mesh reaches.
        twice: Whether it is for second derivatives.
    """
    geometry = equation.geometry
    equation, region, x0, grid = stop_gradient((equation, region, x0, grid))
    times = pilot_times(equation, grid, x0)
    lower, upper, hit_undefined = pilot_extent(equation, region, x0, times, stretch * _stretch(equation, x0))

    shares = np.linspace(0, 1, _CORE_PIECES + 1, dtype=x0.dtype)[1:-1]
    core = upper[:, :1] - lower[:, :1]
    marks = jnp.concatenate([lower[:, ::-1], lower[:, :1] + core * shares, upper], 1)
    levels = _levels(x0.dtype)
    # A coordinate that hardly moves still needs cells that rounding can tell apart.
    size, width = jnp.abs(x0[:, None]), marks[:, -1:] - marks[:, :1]
    # At 4,000 roundings wide, a mesh of the default size has some forty or more in a cell.
    narrowest = jnp.where(width > 0, 4e3 * np.finfo(x0.dtype).eps * size, 0.02 * jnp.maximum(size, 1))
    widening = np.linspace(-0.5, 0.5, len(levels), dtype=x0.dtype)
    marks = fusion_barrier(marks + jnp.maximum(narrowest - width, 0) * widening)

    marks, singular = extended(equation, x0, marks, levels, _FADE_FROM)
    edges, times_of_domain = (
        jnp.stack([marks[:, 0], marks[:, -1]]),
        np.linspace(0, 1, _SNAPSHOTS, dtype=x0.dtype),
    )
    if equation.motion is None:
        edges, closed = around(equation.geometry.split()[1], edges, x0)
        within = jnp.clip(edges, *equation.geometry.split()[0].bounds(x0))
    else:  # A search at every time would make the knots jitter.
        found, closed = jax.lax.map(
            lambda t: around(equation.at(t).geometry.split()[1], edges, x0),
            equation.horizon * times_of_domain,
        )
        margin = _SWEPT * (found[:, 1].max(0) - found[:, 0].min(0))
        within = edges = jnp.clip(
            jnp.stack([found[:, 0].min(0) - margin, found[:, 1].max(0) + margin]), *edges
        )
        closed, hit_undefined = closed.all(0), jnp.array(False)  # The pilot went outside the domain.
    spreads = _spreads(equation, x0, times, marks, within)
    # Paths that overshoot an edge at which the diffusion dies away, as a square root's does, are no fault.
    calm = jnp.minimum(spreads[:, 0], spreads[:, -1]) - _DEGENERATE * spreads[:, len(LEVELS)]
    hit_undefined &= least(calm) >= 0
    spreads = jnp.maximum(spreads, core / _CORE_SPREADS)
    spreads = jnp.maximum(spreads, jnp.diff(marks) / jnp.where(np.diff(levels), float(LEVELS[1]), np.inf))
    if equation.transports:  # W may carry all of X far out, so the cells there must be nearly as fine.
        spreads *= _importance(levels) ** 0.75
    details = sharp_places(equation, region, x0, twice)
    outline = _Outline(marks, spreads, edges, closed, details, hit_undefined, singular)

    def at_level(level: float) -> Array:
        return jnp.stack([marks[:, (i := np.argmax(levels <= level))], marks[:, -1 - i]])

    fadings = [
        jnp.stack([at_level(_FADE_FROM[i > 0]), at_level(_HALT_AT[i > 0])]) for i in range(len(places))
    ]
    boxes = _within(geometry, outline, places, fadings, x0, equation.motion is not None)
    if equation.motion is None:
        return boxes
    return [
        box._replace(recipe=Recipe(outline, *own)) for box, *own in zip(boxes, places, fadings, strict=True)
    ]


def moved_box(box: MeshBox, equation: Equation, x0: Point) -> MeshBox:
    """Within the equation's `geometry`. Its knots move continuously with the walls."""
    assert box.recipe is not None
    outline, places, fading = box.recipe
    return _within(equation.geometry, outline, [places], [fading], x0, True)[0]


def _levels(dtype: Any) -> np.ndarray:
    return np.concatenate([LEVELS[::-1], np.zeros(_CORE_PIECES - 1), LEVELS]).astype(dtype)


def _within(
    geometry: Geometry, outline: _Outline, places: list[Array], fadings: list[Array], x0: Point, moves: bool
) -> list[MeshBox]:
    (marks, spreads, edges, closed, details, hit_undefined, singular), (box, curved) = (
        outline,
        geometry.split(),
    )
    walls, curved = jnp.stack(box.bounds(x0)), stop_gradient(curved)
    if moves:  # The mesh follows a ball, and keeps some room if a wall sweeps over all of it.
        low, high = stop_gradient(walls)
        room = _SWEPT * (edges[1] - edges[0])
        edges = jnp.stack([jnp.minimum(edges[0], high - room), jnp.maximum(edges[1], low + room)])
        marks = marks.at[:, 0].min(edges[0]).at[:, -1].max(edges[1])
        if curved.parts:
            low, high = _with_margin(*curved.bounds(x0))
            closed |= jnp.stack([edges[0] <= low, edges[1] >= high])
            edges = jnp.stack([jnp.maximum(edges[0], low), jnp.minimum(edges[1], high)])
    walled = jnp.stack([edges[0] <= walls[0], edges[1] >= walls[1]])
    edges = jnp.where(walled, stop_gradient(walls), edges)
    marks = jnp.clip(marks, edges[0, :, None], edges[1, :, None])
    grading = _WALL_GRADING * max(1 - _UNGRADED_CELLS / (places[0].shape[1] - 1), 0)
    along = jax.vmap(functools.partial(_knots, levels=_levels(x0.dtype), most=grading), (0, 0, 1, 1, 0))
    at_least = singular and singular.is_so * (1.0 if places[0].shape[1] > _SQUARED_FROM else grading)
    details = joined(details_of(curved, edges, x0), details, edges)
    knots = laid(
        functools.partial(along, marks, spreads, walled, at_least),
        places,
        details,
        edges,
        walled,
        walls,
        singular,
    )

    def box_on(own: Array, fading: Array) -> MeshBox:
        whole = walled | closed
        if moves:  # A face may move out of reach. A check loses sight of it sooner.
            in_sight = jnp.stack([edges[0] >= fading[1, 0], edges[1] <= fading[1, 1]])
            is_met = singular and singular.is_met
            whole &= in_sight if is_met is None else in_sight | is_met
        unfaded, halts = jnp.where(whole, edges, fading)
        return MeshBox(own, walled, unfaded, halts, hit_undefined)

    return [box_on(*pair) for pair in zip(knots, fadings, strict=True)]


def laid(
    at_places: Callable[[Any], Array],
    places: list[Array],
    details: Details | None,
    edges: Array,
    walled: Array,
    walls: Array,
    singular: Singular | None,
) -> list[Float[Array, "d cells+1"]]:
    """The knots of each mesh, from a map of places to x that knows nothing of the details."""
    places = singular.checking(at_places, places, edges) if singular else places
    d, inner = edges.shape[1], jnp.concatenate([a[:, 1:-1] for a in places], 1)
    knots = at_places(inner if details is None else np.tile(PLACES.astype(edges.dtype), (d, 1)))
    knots = knots if details is None else jax.vmap(functools.partial(graded, d))(knots, details, inner)
    moves = jnp.where(walled, tangent_only(jnp.where(walled, walls, 0)), 0)
    ends, knots = edges + moves, singular.following(knots, edges, moves) if singular else knots
    parts = jnp.split(knots, np.cumsum([a.shape[1] - 2 for a in places[:-1]], dtype=int), 1)
    return [fusion_barrier(jnp.concatenate([ends[0, :, None], a, ends[1, :, None]], 1)) for a in parts]


def _stretch(equation: Equation, x0: Point) -> Array | float:
    """A driver that grows with y makes unlikely paths count, and one that reads z acts as a drift."""
    if not (equation.reads("driver", "y") or equation.reads("driver", "z")):
        return 1.0
    s, horizon = equation.shapes, equation.horizon
    slopes = jax.jacfwd(functools.partial(equation.f, horizon / 2, x0), (0, 1))

    def needed(y: Array) -> Array:
        f_y, f_z = slopes(y, jnp.zeros((s.k, s.m), x0.dtype))
        growth = jnp.maximum(-least(-jnp.diagonal(f_y)), 0) * horizon
        return length(f_z.ravel()) * jnp.sqrt(horizon) + jnp.sqrt(_FADE_FROM[0] ** 2 + 2 * growth)

    stretch = -least(-jax.vmap(needed)(typical_values(equation, x0))) / _FADE_FROM[0]
    return jnp.where(jnp.isfinite(stretch), jnp.minimum(stretch, _MOST_STRETCH), 1)


def even_box(geometry: Geometry, lower: Point, upper: Point, cells: int) -> MeshBox:
    """Even knots on the part of a box that the domain can reach. They move with a wall or a ball."""
    walls, curved = geometry.split()
    low, high = walls.bounds(lower)
    edges = jnp.stack([jnp.where(low >= lower, low, lower), jnp.where(high <= upper, high, upper)])
    around = _with_margin(*curved.bounds(lower))
    # A region that is the ball itself may lie a rounding inside its bounds, so the test has slack.
    slack = 2 * _MARGIN * (edges[1] - edges[0])
    walled = jnp.stack([around[0] < edges[0] - slack, around[1] > edges[1] + slack])
    edges = jnp.where(walled, edges, around)
    shares = np.linspace(0, 1, cells + 1, dtype=lower.dtype)
    knots = edges[0, :, None] * (1 - shares) + edges[1, :, None] * shares
    return MeshBox(knots, walled, stop_gradient(edges), stop_gradient(edges), jnp.array(False))


def _spreads(
    equation: Equation, x0: Point, times: tuple[Array, Array], marks: Array, edges: Array
) -> Float[Array, "d pieces"]:
    """The root of the integral of sigma^2, for each coordinate between its marks, with the others at x0."""
    d, middles = len(x0), (marks[:, :-1] + marks[:, 1:]) / 2
    middles = jnp.clip(middles, edges[0, :, None], edges[1, :, None])

    def along(axis: int) -> Array:
        def spread(value: Array) -> Array:
            x = jnp.where(np.arange(d) == axis, value, x0)
            if not equation.reads("diffusion", "t"):
                return amplitudes(equation.sigma(times[0][0], x))[axis] * jnp.sqrt(equation.horizon)
            return length(jax.vmap(lambda t, h: amplitudes(equation.sigma(t, x))[axis] * jnp.sqrt(h))(*times))

        return jax.vmap(spread)(middles[axis])

    spreads = jnp.stack([along(axis) for axis in range(d)])
    return jnp.where(jnp.isfinite(spreads), spreads, 0)


def _importance(levels: np.ndarray) -> Array:
    """Of each piece between the marks."""
    return jnp.exp(-(((levels[:-1] + levels[1:]) / 2) ** 2) / (2 * _ROOT))


def _knots(
    marks: Array,
    spreads: Array,
    walled: Array,
    at_least: Array | None,
    s: Array,
    levels: np.ndarray,
    most: float,
) -> Array:
    """The inner knots of one axis: they share out evenly the cost of the pieces between its marks."""
    lengths, importance = jnp.diff(marks), _importance(levels)
    costs = importance * lengths / spreads
    before = jnp.where(np.tri(len(lengths), k=-1, dtype=bool), costs, 0).sum(1)
    # The importance of a wall is that of the piece which it ends.
    touches = (lengths > 0) & jnp.stack([marks[:-1] <= marks[0], marks[1:] >= marks[-1]])
    grading = most * jnp.where(touches & walled[:, None], importance, 0).max(1)
    grading = grading if at_least is None else jnp.maximum(grading, at_least)
    s = s + s * (1 - s) * (grading[1] * s - grading[0] * (1 - s))
    covered = (s[:, None] * (before[-1] + costs[-1]) - before) / jnp.where(costs > 0, costs, 1)
    return marks[0] + jnp.sum(jnp.clip(covered, 0, 1) * lengths, 1)


def _with_margin(low: Point, high: Point) -> Float[Array, "2 d"]:
    margin = _MARGIN * (high - low)
    return jnp.stack([low - margin, high + margin])


def around(
    curved: Geometry, edges: Float[Array, "2 d"], x0: Point
) -> tuple[Float[Array, "2 d"], Bool[Array, "2 d"]]:
    """The box, shrunk to what the curved faces leave of it, with a margin that lies outside them; and which
    of its sides the domain does not meet."""
    d, closed = len(x0), jnp.zeros(edges.shape, bool)
    if curved.parts:
        low, high = _with_margin(*curved.bounds(x0))
        closed = jnp.stack([edges[0] <= low, edges[1] >= high])
        edges = jnp.where(closed, jnp.stack([low, high]), edges)
    if not curved.has_level_set:
        return edges, closed
    # At most 64,000 points in a round, and several to a default cell.
    ticks = np.linspace(0, 1, {1: 512, 2: 128, 3: 40}.get(d, 12), dtype=x0.dtype)

    def shrink(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        edges, gap = state[0], (state[0][1] - state[0][0]) * ticks[1]
        x = tensor_points(edges[0, :, None] + (edges[1] - edges[0])[:, None] * ticks)
        x = jnp.where(jax.vmap(curved.contains, 1)(x), x, x0[:, None])
        low, high = x.min(1) - gap, x.max(1) + gap
        closed = jnp.stack([low > edges[0] - gap / 2, high < edges[1] + gap / 2])
        return jnp.stack([jnp.maximum(edges[0], low), jnp.minimum(edges[1], high)]), closed

    return jax.lax.fori_loop(0, _SHRINKS, shrink, (edges, closed))
