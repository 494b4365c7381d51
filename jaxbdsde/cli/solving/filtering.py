"""Running a config's `[filter]`, and stating the result as a record."""

import dataclasses
import functools
import itertools
import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxbdsde as bd
from jaxbdsde.cli.config.builder import blamed
from jaxbdsde.cli.config.case import Case
from jaxbdsde.cli.config.filtering import filter_keywords, region_and_bounds
from jaxbdsde.cli.results.document import Record, plain
from jaxbdsde.cli.solving import gradient, values
from jaxbdsde.cli.solving.records import failed
from jaxbdsde.jax_tools.settings import own_settings
from jaxbdsde.typing import ProgressCallback

_MOST_AXES = 4  # Whose densities are kept.
_ACROSS = {2: 64, 3: 24}  # Points along each other axis, for a marginal density.


class FilterSolver:
    """A filter that has passed every check that needs no compilation."""

    def __init__(self, case: Case, device: Any):
        self.case, self.device = case, device
        with blamed(case.source, "filter"):
            self.settings = jax.eval_shape(lambda: bd.solve_filter(**case.options, throw=False)).settings
        self.work = float(self.settings.steps * self.settings.paths)
        self.inputs = gradient.inputs(case) if case.spec.solver.gradient else {}

    @own_settings()
    def trace_gradient(self) -> None:
        with blamed(self.case.source, "solver.gradient"):
            jax.eval_shape(jax.grad(self._log_likelihood), self.inputs)

    @own_settings()
    def solve(self, progress: ProgressCallback | None = None, checkpoint: Any = None) -> Record:
        case, start = self.case, time.perf_counter()
        with jax.default_device(self.device):
            found = bd.solve_filter(**case.options, throw=False)
            record = (
                self._record(found)
                if found.status.ok
                else failed(found.status.message.partition("; warn")[0])
            )
        record["settings"] = dataclasses.asdict(self.settings) | {"seed": 0, "dtype": str(found.ts.dtype)}
        return plain(record | {"warnings": found.status.warnings, "seconds": time.perf_counter() - start})  # type: ignore[no-any-return]

    def _log_likelihood(self, chosen: dict[str, Any]) -> jax.Array:
        case, dy = self.case, self.case.options["dy"]
        keywords = filter_keywords(case.equation, case.equation.params | chosen, dy.reshape(len(dy), -1))
        return bd.solve_filter(**case.options | keywords, throw=False).log_likelihood

    def _record(self, found: bd.Filter) -> Record:
        gaps = np.isnan(self.case.options["dy"].reshape(len(self.case.options["dy"]), -1))
        summary = {
            "log_likelihood": found.log_likelihood,
            "observed": int((~gaps).sum()),
            "gaps": int(gaps.sum()),
        }
        courses = {
            "t": self._times(np.arange(len(found.ts)), self.settings.steps),
            "mean": found.mean,
            "variance": found.variance,
            "unobserved": self._spans(gaps),
        }
        record: Record = {"status": "ok", **dict.fromkeys(values.NAMES)}
        record["filter"] = summary | courses | {"density": self._densities(found)}
        if self.inputs:
            slopes = jax.grad(self._log_likelihood)(self.inputs)
            if undefined := [name for name, slope in slopes.items() if not np.isfinite(slope).all()]:
                return failed(gradient.NOT_FINITE.format(", ".join(undefined)))
            record["gradient"] = {name: slopes[name] for name in self.inputs}
            record["gradient_stderr"] = jax.tree.map(np.zeros_like, record["gradient"])
        if (reference := self.case.reference) is not None:
            known = reference.log_likelihood
            record["reference"] = {
                key: getattr(reference, key) for key in ("log_likelihood", "gradient", "rtol", "source")
            }
            record["reference"]["difference"] = None if known is None else float(found.log_likelihood) - known
        return record

    def _times(self, indices: np.ndarray, steps: int) -> np.ndarray:
        """As a record has them, 0.07 and not 0.07000000029, so that the results can be joined to it."""
        return np.array([float(f"{t:.15g}") for t in self.case.horizon * indices / steps])

    def _spans(self, gaps: np.ndarray) -> np.ndarray:
        """The start and the end of each stretch of time in which nothing is observed."""
        edges = np.flatnonzero(np.diff(gaps.all(1), prepend=False, append=False))
        return self._times(edges, len(gaps)).reshape(-1, 2)

    def _densities(self, found: bd.Filter) -> Record:
        """That of each coordinate alone. Above three dimensions it is the normal one with its moments."""
        table, (_, lower, upper) = self.case.spec.filter, region_and_bounds(self.case.equation)
        assert table is not None
        chosen = np.unique(np.linspace(0, len(found.ts) - 1, table.times).round().astype(int))
        ts, mean, variance = (
            np.asarray(a).reshape(len(a), -1)[chosen] for a in (found.ts, found.mean, found.variance)
        )
        lower, upper, d = lower.ravel(), upper.ravel(), lower.size
        if not self.settings.basis.startswith("Splines"):  # Then the region holds only the start.
            lower = np.minimum(lower, np.min(mean - 4 * np.sqrt(variance), 0))
            upper = np.maximum(upper, np.max(mean + 4 * np.sqrt(variance), 0))
        x = np.linspace(lower, upper, table.points, axis=1)[:_MOST_AXES]
        if d > 3:
            mean, variance = (a.T[:_MOST_AXES, :, None] for a in (mean, variance))
            p = np.exp(-((x[:, None] - mean) ** 2) / (2 * variance)) / np.sqrt(2 * np.pi * variance)
        else:
            spread = 5 * np.sqrt(variance)
            boxes = np.maximum(mean - spread, lower), np.minimum(mean + spread, upper)
            p = _marginals(found, x, ts[:, 0], *boxes).swapaxes(0, 1)
        return {"t": self._times(chosen, self.settings.steps), "x": x, "p": p, "normal": d > 3}


@jax.jit
def _marginals(
    found: bd.Filter, x: jax.Array, ts: jax.Array, lower: jax.Array, upper: jax.Array
) -> jax.Array:
    """By the midpoint rule, over a box for each time. The shape is (times, d, points)."""
    d, shape = len(x), found.mean.shape[1:]
    ticks = (np.arange(_ACROSS.get(d, 1)) + 0.5) / _ACROSS.get(d, 1)
    across = np.array(list(itertools.product(ticks, repeat=d - 1)), x.dtype).reshape(
        len(ticks) ** (d - 1), d - 1
    )

    def at(when: tuple[jax.Array, jax.Array, jax.Array]) -> jax.Array:
        t, lower, upper = when

        def marginal(axis: int, value: jax.Array) -> jax.Array:
            points = (lower + (upper - lower) * np.insert(across, axis, 0, 1)).at[:, axis].set(value)
            densities = jax.vmap(found.density, (None, 0))(t, points.reshape(-1, *shape))
            return densities.mean() * jnp.prod(jnp.delete(upper - lower, axis))

        return jnp.stack([jax.lax.map(functools.partial(marginal, i), x[i], batch_size=16) for i in range(d)])

    return jax.lax.map(at, (ts, lower, upper))  # type: ignore[no-any-return]
