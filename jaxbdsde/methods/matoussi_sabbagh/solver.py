"""`MatoussiSabbagh` as a method: its defaults, and one macro-run from the paths to the results."""

import math
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxbdsde.jax_tools.derivatives import refuse_derivative, stop_gradient
from jaxbdsde.jax_tools.fusion import total, unmerged
from jaxbdsde.jax_tools.packing import unpacked
from jaxbdsde.jax_tools.sample import where_rows
from jaxbdsde.methods import diagnostics
from jaxbdsde.methods.base import CACHED_NUMBERS, Footprint, Method, Run, Task
from jaxbdsde.methods.matoussi_sabbagh.backward import Triple, backward_step, target
from jaxbdsde.methods.matoussi_sabbagh.forward import StoppedPaths, final_values, simulate, stopped_points
from jaxbdsde.model import checks
from jaxbdsde.model.equation import Equation
from jaxbdsde.model.status import Failure, WarningFlag, failed_at, flag, merge
from jaxbdsde.regression.base import Basis, BasisContext, Values, checked_basis
from jaxbdsde.regression.hypercubes import Hypercubes
from jaxbdsde.regression.polynomials import Polynomials
from jaxbdsde.scheme.time_grid import TimeGrid

_PATHS = 32768  # The largest number in the paper's tables.
_RUNS = 16  # Their spread gives `stderr` to within a fifth.
_PATHS_AT_ONCE = 4096  # Smaller runs go together on a CPU, to spread the overhead of each operation.

_MOVING_BOUNDARY = (
    "`MatoussiSabbagh` cannot differentiate with respect to the boundary of the domain: use `BridgeMilstein`"
)


class MatoussiSabbagh(Method):
    """The paper's method: Euler paths, exit masks, an explicit Z, and Picard iterations for Y.

    It is of order 1/2 with noise. Choose it to reproduce Matoussi and Sabbagh's results, or to compare with.

    Args:
        basis: By default hypercubes in one dimension, and polynomials above.
        picard: The number of Picard iterations at each step.
        shift: Whether to shrink the domain by `0.5826 sqrt(h) |n' sigma|`, for the exits between steps.
    """

    name: ClassVar[str] = "matoussi-sabbagh"
    takes_spare_paths: ClassVar[bool] = True

    basis: Basis | None
    picard: int = eqx.field(static=True)
    shift: bool = eqx.field(static=True)

    def __init__(self, basis: Basis | None = None, picard: int = 3, shift: bool = True) -> None:
        self.shift = checks.boolean("shift", shift)
        self.basis, self.picard = checked_basis(basis), checks.count("picard", picard)

    @property
    def _basis(self) -> Basis:
        assert self.basis is not None  # `resolve` has filled it in.
        return self.basis

    def resolve(
        self, equation: Equation, context: BasisContext, paths: int | None
    ) -> tuple[Method, int, int]:
        paths = paths or _PATHS
        basis = self.basis or _default_basis(context.d, context.steps, paths)
        return MatoussiSabbagh(basis.resolve(context), self.picard, self.shift), paths, _RUNS

    def footprint(self, equation: Equation, steps: int) -> Footprint:
        s = equation.shapes
        return Footprint(self._basis.footprint(s.d), 6 * s.d + 4 * s.k * (1 + s.m) + 4, s.d + s.m)

    def block(self, equation: Equation) -> int:
        return (
            max(256, CACHED_NUMBERS // self._basis.size(equation.shapes.d)) if self._basis.smooth else _PATHS
        )

    def cpu_batch(self, paths: int) -> int:
        return _PATHS_AT_ONCE // paths

    def run(self, task: Task, shared: None, key: Array) -> Run:
        # Reverse mode would otherwise keep the paths of all the runs at once.
        return (jax.checkpoint(_macro_run) if task.differentiating else _macro_run)(self, task, key)


def _default_basis(d: int, steps: int, paths: int) -> Basis:
    if d > 1:  # Up to 20 dimensions, at most 231 functions: over a hundred of the default paths for each.
        return Polynomials(5 if d == 2 else 4 if d <= 4 else 2 if d <= 20 else 1)
    # Rounding X to a cell of width w adds w^2 / 12 to the variance of each step. The paths span about eight
    # standard deviations, so with these cells that is below 1%. Each cell still holds 16 paths on average.
    return Hypercubes(cells=max(1, min(round(24 * math.sqrt(steps)), paths // 16)))


def _macro_run(method: MatoussiSabbagh, task: Task, key: Array) -> Run:
    geometry = refuse_derivative(_MOVING_BOUNDARY, task.equation.geometry)
    task = eqx.tree_at(lambda task: task.equation.geometry, task, geometry)
    sample, steps, h = task.sample, task.steps, task.h
    forward_paths = simulate(stop_gradient(task), key, method.shift)
    paths: StoppedPaths = forward_paths.final
    x_tau = stopped_points(stop_gradient(task), key, paths)
    count, real = sample.size, sample.real()
    if task.counted is not None:
        count, real = task.counted, sample.index() < task.counted

    def mean(values: Array) -> Array:
        return sample.exchange(where_rows(real, values).sum(0)) / jnp.asarray(count, h.dtype)

    def step(r: Values, n: Array, record: Any) -> tuple[Values, Any]:
        """The loop carries R alone, since each array of the paths' size costs a pass over the memory."""
        alive = (n < paths.exit_step) & real
        x, xi = unpacked(record)
        found = backward_step(task, method._basis, method.picard, n, x, xi, alive, r)
        # At time 0 no step is left. There g is read at the next time, at which it is sure to be defined.
        r = target(task, jnp.maximum(n, 1), found.theta, (n <= paths.exit_step) & real)
        probes = jax.tree.map(unmerged, task.packed(found.probes))  # A GPU then writes them in one kernel.
        return r, task.packed((found.total_y, probes))

    y = where_rows(real, final_values(task, paths, x_tau))
    last = Triple(paths.x, y, jnp.zeros((*y.shape, task.equation.shapes.m), y.dtype))
    r = target(task, jnp.int32(steps), last, (steps <= paths.exit_step) & real)
    total_y, probes = unpacked(forward_paths.unwind(step, r)[1])
    probes = unpacked(probes)
    mean_y = jnp.concatenate([total_y / jnp.asarray(count, h.dtype), mean(y)[None]])
    ends = sample.head(jnp.where(real, paths.exit_step, 0), diagnostics.PROBES)
    probes_alive = jnp.arange(steps, dtype=ends.dtype)[:, None] < ends
    y0, z0 = probes.y[0, 0], probes.z[0, 0]  # At time 0 all the paths are at x0.

    # A cell needs one path, and a least-squares fit about ten for each function.
    few = count < method._basis.size(task.equation.shapes.d) * (10 if method._basis.smooth else 1)
    flags = diagnostics.broken_assumptions(
        task, TimeGrid.uniform(task.equation.horizon, task.dw), 1, probes.x, probes.y, probes.z, probes_alive
    ) | flag(WarningFlag.FEW_PATHS, few)
    lost = -sample.max(-paths.exit_step.astype(h.dtype), real & ~jnp.isfinite(total(x_tau)))
    status = merge(
        failed_at(Failure.FORWARD, jnp.arange(steps + 1, dtype=h.dtype) == lost),
        failed_at(Failure.BACKWARD, ~jnp.isfinite(mean_y).all(1), flags),
    )
    exit_probability = mean((paths.exit_step <= steps).astype(h.dtype))
    mean_exit_time = h * mean(jnp.minimum(paths.exit_step, steps).astype(h.dtype))
    return Run(y0, z0, mean_y, exit_probability, mean_exit_time, status)
