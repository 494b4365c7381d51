"""The entry point: it checks the arguments and fills in the defaults."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import ArrayLike, Bool, Float

from jaxbdsde.filtering import observations
from jaxbdsde.filtering.forward import filter_path
from jaxbdsde.filtering.result import Filter
from jaxbdsde.filtering.smoothness import refuse_moving_jumps
from jaxbdsde.filtering.zakai import FilterModel
from jaxbdsde.jax_tools.settings import own_settings
from jaxbdsde.jax_tools.sharding import with_plain_types
from jaxbdsde.jax_tools.tracing import Shape, as_array, trace, working_dtype
from jaxbdsde.methods.mesh.space import points_per_cell
from jaxbdsde.model import checks
from jaxbdsde.model.domains import Ball, Box, Domain, fixed, moves, pieces_of
from jaxbdsde.model.equation import equation_of
from jaxbdsde.model.geometry import Geometry
from jaxbdsde.model.problem import Problem
from jaxbdsde.model.solution import Settings
from jaxbdsde.model.status import raise_or_warn
from jaxbdsde.regression.polynomials import Polynomials
from jaxbdsde.regression.splines import Splines
from jaxbdsde.typing import (
    Diffusion,
    Drift,
    IncrementsLike,
    Observation,
    Params,
    PointLike,
    ScalarLike,
    Terminal,
)

# A posterior is far narrower than the region, so these are well above a solve's.
_KNOTS = {1: 129, 2: 33, 3: 13}
_MOST_FUNCTIONS = 8000
_POINTS_PER_FUNCTION = 8  # As for the solver along paths.


@own_settings()
def solve_filter(
    *,
    horizon: ScalarLike,
    diffusion: Diffusion,
    observation: Observation,
    initial: Terminal,
    dy: IncrementsLike,
    drift: Drift | None = None,
    observation_noise: Float[ArrayLike, "..."] | Sequence[PointLike] = 1.0,
    domain: Domain | None = None,
    region: Box | Ball | None = None,
    params: Params = None,
    steps: int | None = None,
    basis: Splines | Polynomials | None = None,
    throw: bool = True,
    observed: Bool[ArrayLike, "..."] | Sequence[bool] | Sequence[Sequence[bool]] | None = None,
) -> Filter:
    """The conditional law of `dX = b dt + sigma dB`, given a path of `dy = h dt + r dV`.

    B and V are independent. The solve is deterministic, and works under `jit`, `vmap` and `grad`.

    Args:
        horizon: The time at which the observations end.
        diffusion: `sigma(t, x, p)`. A scalar or x's shape is diagonal; `(d, m)` is a full matrix.
        observation: `h(t, x, p)`, with the shape of one row of `dy`.
        initial: The density of X at time 0, `initial(x, p)`, up to a constant factor.
        dy: The observed increments on a uniform grid, of shape `(n,)` or `(n, l)`.
        drift: `b(t, x, p)`; zero by default.
        observation_noise: r: a positive number, one for each column of `dy`, or an invertible matrix.
        domain: Where the signal lives until the boundary absorbs it; the whole space by default.
        region: A bounded `Box` or a `Ball`, which gives x its shape; by default the domain. Splines need it
            to hold the density at all times, polynomials only at time 0.
        params: Any pytree, passed to the functions as `p`.
        steps: A divisor or a multiple of the length of `dy`; by default that length.
        basis: `Splines` for the density, the default in one and two dimensions, or `Polynomials` for its
            logarithm.
        throw: Whether a failure raises `SolveError`, rather than giving NaN and a status.
        observed: Booleans with the shape of `dy`. Where one is False, `dy` is not read, and may be NaN.
    """
    rows, observed = observations.checked(dy, observed)
    n = len(rows)
    steps = n if steps is None else checks.count("steps", steps)
    if n % steps and steps % n:
        raise ValueError(f"`steps` must be a divisor or a multiple of `dy`'s length, {n}, got {steps}")
    if isinstance(domain, Domain) and (pieces_of(domain, reflecting=True) or moves(domain)):
        raise ValueError("`solve_filter` needs a `domain` whose faces neither reflect nor move")
    problem = Problem.forward(
        horizon=horizon, drift=drift, diffusion=diffusion, initial=initial, domain=domain, params=params
    )
    lower, upper, shape = _bounds(domain if region is None else region)
    dtype = working_dtype(rows)
    signal = equation_of(problem, shape, None, dtype)
    if signal.shapes.y != ():
        raise ValueError(f"`initial` must return a scalar, got shape {signal.shapes.y}")
    observation = checks.function("observation", observation, "t, x, p")
    sensor = trace("observation", observation, {"t": (), "x": shape}, params, dtype)
    if sensor.code.shape != rows.shape[1:]:
        raise ValueError(
            f"`observation` must return the shape of one row of `dy`, {rows.shape[1:]}, "
            f"got {sensor.code.shape}"
        )
    rows = as_array(rows, dtype).reshape(len(rows), -1)
    noise = _noise_matrix(observation_noise, rows.shape[1], dtype)
    basis, points = _resolve(basis, signal.shapes.d, signal.geometry)
    zero = np.zeros(signal.shapes.d, dtype)
    signal = dataclasses.replace(
        signal, functions=signal.functions | {"observation": sensor}, forward_time=False
    )
    model = FilterModel(signal, noise, as_array(lower, dtype) + zero, as_array(upper, dtype) + zero)
    mask = None if observed is None else np.reshape(observed, rows.shape)
    settings = Settings("zakai", basis.describe(), steps, points, 1)

    @with_plain_types
    def filtered(model: FilterModel, rows: Any, mask: Any) -> Any:
        return filter_path(refuse_moving_jumps(model), rows, mask, basis, settings)

    result: Filter = filtered(model, rows, mask)
    raise_or_warn(result.status, throw)
    return result


def _bounds(region: Any) -> tuple[Any, Any, Shape]:
    """A box around the region, and the shape of x."""
    if not isinstance(region, Box | Ball):
        raise TypeError("`solve_filter` needs a `region`, a Box or a Ball, unless the domain is one of those")
    a, b = fixed(region)
    bounds = (a, b) if isinstance(region, Box) else (a - b, a + b)
    if not all(known is None or np.isfinite(known).all() for known in map(checks.concrete, bounds)):
        raise ValueError("the `region` of a filter must be bounded; by default it is the domain")
    return *bounds, np.broadcast_shapes(*map(np.shape, bounds))


def _noise_matrix(value: Any, l: int, dtype: Any) -> Any:
    value = as_array(checks.real("observation_noise", value), dtype)
    if value.shape not in ((), (l,), (l, l)):
        raise ValueError(f"`observation_noise` must have shape (), ({l},) or ({l}, {l}), got {value.shape}")
    known = checks.concrete(value)
    if known is not None and (np.linalg.slogdet(known)[0] == 0 if known.ndim == 2 else (known <= 0).any()):
        raise ValueError(f"`observation_noise` must be positive, or an invertible matrix, got {known}")
    return value if value.ndim == 2 else value * np.eye(l, dtype=dtype)


def _resolve(basis: Any, d: int, geometry: Geometry) -> tuple[Splines | Polynomials, int]:
    """The basis with its defaults, and the number of points of a fit."""
    if basis is None:
        basis = Splines() if d <= 2 else Polynomials(4 if d <= 5 else 2)
    if isinstance(basis, Splines):
        if d not in _KNOTS:
            raise ValueError(f"a filter takes `Splines` in up to 3 dimensions, not {d}: take `Polynomials`")
        basis = Splines(checks.count("knots", basis.knots or _KNOTS[d], least=8))
        points = (points_per_cell(geometry, basis.cells) * basis.cells) ** d
    elif isinstance(basis, Polynomials):
        checks.count("degree", basis.degree, least=2)
        points = max(512, 1 << (_POINTS_PER_FUNCTION * basis.size(d) - 1).bit_length())
    else:
        raise TypeError(f"`basis` must be Splines(...) or Polynomials(...), got {basis!r}")
    if basis.size(d) > _MOST_FUNCTIONS:
        raise ValueError(
            f"{basis.describe()} in {d} dimensions would have more than {_MOST_FUNCTIONS} functions: "
            "take a smaller `basis`"
        )
    return basis, points
