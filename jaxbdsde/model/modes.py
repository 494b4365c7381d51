"""Noise that varies in space, as a few functions of x that each multiply one component of W."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxbdsde.jax_tools.fusion import fusion_barrier
from jaxbdsde.jax_tools.module import Module
from jaxbdsde.jax_tools.purity import Constant
from jaxbdsde.jax_tools.settings import own_settings
from jaxbdsde.jax_tools.tracing import Shape, Traced, trace, working_dtype
from jaxbdsde.model import checks, karhunen_loeve
from jaxbdsde.model.domains import Ball, Box, moves
from jaxbdsde.model.region import Region, extent_of
from jaxbdsde.typing import Covariance, PointLike

_MOST = 1024  # Their eigenproblem then takes some ten seconds.


class Modes(Module, Constant):
    """The leading terms of Karhunen and Loeve's expansion of a covariance, as a function of x.

    `modes(x)` has shape `(count,)`, and `modes(x) @ modes(x2)` is the best approximation of
    `covariance(x, x2)` with so many terms, in the mean square over the region. Use it as in
    `noise=lambda t, x, y, z, p: y * modes(x)`, with a `dw` of `count` columns. Outside the region the modes
    keep their value at its nearest point.

    They are worked out once, on the host, so the covariance cannot read a value that is being traced.

    Args:
        region: A finite `Box` or a `Ball`, whose bounds or centre give x its shape.
        count: The number of modes. Those beyond the covariance's rank are zero.
        covariance: `covariance(x, x2)`, symmetric and positive semidefinite. None is white noise on an
            interval, whose modes are the sines that vanish at its ends.

    Attributes:
        captured: The share of the variance over the region that the modes keep. For white noise, whose
            variance is infinite, it is 0.
    """

    count: int = eqx.field(static=True)
    captured: float = eqx.field(static=True)
    _shape: Shape = eqx.field(static=True)
    _region: Region
    _table: Float[Array, "nodes count"] | None  # On a line the modes at even nodes; else weights of `_nodes`.
    _nodes: Float[Array, "nodes d"] | None
    _covariance: Traced | None

    @own_settings()
    def __init__(self, region: Box | Ball, count: int, covariance: Covariance | None = None) -> None:
        self.count = checks.count("count", count)
        self._shape, known = _checked(region)
        dtype, d = working_dtype(0.0), known.center.size
        self.captured, table, nodes, traced = 0.0, None, None, None
        if covariance is None and d > 1:
            raise ValueError(
                f"white noise needs an interval: in {d} dimensions the solution is no function, and grows "
                "without bound with `count`. Give a `covariance`"
            )
        if covariance is not None:
            if self.count > _MOST:
                raise ValueError(f"`count` must be at most {_MOST} with a `covariance`, got {count}")
            pairs = _of_all_pairs(checks.function("covariance", covariance, "x, x2"), self._shape)
            nodes, table, self.captured = karhunen_loeve.expansion(pairs, known, self.count)
            traced = None if nodes is None else _traced(covariance, self._shape, dtype)
        with jax.core.eval_context():
            self._region, self._table, self._nodes, self._covariance = jax.tree.map(
                lambda a: jnp.asarray(a, dtype if a.dtype.kind == "f" else None),
                (known, table, nodes, traced),
            )

    @own_settings()
    def __call__(self, x: PointLike) -> Float[Array, " count"]:
        """The modes at one point."""
        point = jnp.asarray(x := checks.real("x", x), working_dtype(x))
        region, table = jax.tree.map(lambda a: a.astype(point.dtype), (self._region, self._table))
        if point.shape != self._shape and not (point.size == len(region.center) == 1):
            raise ValueError(
                f"these modes take one point of shape {self._shape}, as their region has it, got shape "
                f"{point.shape}: give the region a bound or a centre for each coordinate, and use `jax.vmap` "
                "for many points"
            )
        unit = (point.reshape(-1) - region.center) / region.reach
        if region.kind == "ball" and len(unit) > 1:
            unit *= jax.lax.rsqrt(jnp.maximum(unit @ unit, 1))
        else:
            unit = jnp.where(jnp.abs(unit) <= 1, unit, jnp.sign(unit))
        if table is None:
            waves = (np.pi / 2 * np.arange(1, self.count + 1)).astype(unit.dtype)
            return jnp.sin(waves * fusion_barrier(unit[0] + 1)) * fusion_barrier(
                jax.lax.rsqrt(region.reach[0])
            )
        if self._nodes is None or self._covariance is None:
            return _interpolated(table, (unit[0] + 1) / 2)
        inside = (region.center + region.reach * unit).astype(self._nodes.dtype)
        near = jax.vmap(self._covariance, (None, 0))(inside, self._nodes)
        return near.astype(table.dtype) @ table

    def __repr__(self) -> str:
        kind = "of white noise" if self._table is None else f"that keep {self.captured:.6g} of the variance"
        return f"Modes({self.count} {kind})"


def _interpolated(table: Float[Array, "nodes count"], share: Array) -> Float[Array, " count"]:
    """By the cubic through the four nearest nodes."""
    place = share * (len(table) - 1)
    first = jnp.clip(jnp.floor(place) - 1, 0, len(table) - 4)
    gaps = [place - first - i for i in range(4)]
    rows = jax.lax.dynamic_slice_in_dim(table, first.astype(np.int32), 4)
    a, b = gaps[2] * gaps[3], gaps[0] * gaps[1]
    w = fusion_barrier(jnp.stack([a * gaps[1] / -6, a * gaps[0] / 2, b * gaps[3] / -2, b * gaps[2] / 6]))
    return w[0] * rows[0] + w[1] * rows[1] + w[2] * rows[2] + w[3] * rows[3]  # type: ignore[no-any-return]


def _checked(region: Any) -> tuple[Shape, Region]:
    """The shape of x, and the region in float64."""
    if not isinstance(region, Box | Ball) or moves(region):
        raise TypeError(f"the `region` of `Modes` must be a Box or a Ball that does not move, got {region!r}")
    if (region := checks.values(region)) is None:
        raise TypeError("the `region` of `Modes` cannot be a traced value: make them outside jit and vmap")
    if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(region)):
        raise ValueError("the `region` of `Modes` must be bounded: give a Box around where X goes")
    center, reach, kind = extent_of(region)
    return np.shape(center), Region(np.ravel(center).astype(float), np.ravel(reach).astype(float), kind)  # type: ignore[arg-type]


def _traced(covariance: Covariance, shape: Shape, dtype: Any) -> Traced:
    found = trace("covariance", lambda x, x2, _: covariance(x, x2), {"x": shape, "x2": shape}, None, dtype)
    if np.prod(found.code.shape) != 1:
        raise ValueError(f"`covariance` must return a scalar for two points, got shape {found.code.shape}")
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(found)):
        raise TypeError(
            "`covariance` reads a value that is being traced or differentiated, but modes are worked out "
            "once, on the host: make them outside, and put a factor that varies into `noise`"
        )
    if found.code.shape:
        return _traced(lambda x, x2: jnp.reshape(jnp.asarray(covariance(x, x2)), ()), shape, dtype)
    return found


def _of_all_pairs(covariance: Covariance, shape: Shape) -> karhunen_loeve.Pairs:
    """In float64 and on the host's CPU, whatever the solve will run in: small eigenvalues need that."""

    def on_host(fn: Callable[..., Any], *points: np.ndarray) -> np.ndarray:
        with jax.core.eval_context(), jax.enable_x64(True), jax.default_device(_host()):
            return np.asarray(fn(*points))

    with jax.enable_x64(True):
        one = _traced(covariance, shape, np.dtype(float))
    matrix, diagonal = (
        jax.jit(jax.vmap(jax.vmap(one, (None, 0)), (0, None))),
        jax.jit(jax.vmap(lambda x: one(x, x))),
    )
    return lambda x, x2: on_host(diagonal, x) if x2 is None else on_host(matrix, x, x2)


def _host() -> Any:
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:  # JAX was told to start no CPU.
        return None
