"""What `solve` returns."""

import dataclasses
import html
import warnings

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from jaxbdsde.errors import SolveWarning
from jaxbdsde.jax_tools.derivatives import refuse_derivative
from jaxbdsde.jax_tools.module import register_for_export
from jaxbdsde.jax_tools.settings import own_settings
from jaxbdsde.model import checks
from jaxbdsde.model.status import ANY_LARGE_ERROR, LARGE_ERROR, Status

_NO_DERIVATIVE = (
    "`{}` has no derivative: differentiate `y0`, `y0_runs` or `z0`, or a field from `solve_field`. The "
    "chance of an exit is the y0 of terminal 0 and boundary 1, and the mean exit time that of driver 1. To "
    "read this value inside a differentiated function, take it from `jax.lax.stop_gradient(solution)`"
)


_DOUBTFUL = (
    "`{}` may be off by more than 1%, since it is harder to resolve than y0: take more knots or more steps"
)


@dataclasses.dataclass(frozen=True)
class Settings:
    """The settings of a solve, with every default filled in."""

    method: str
    basis: str
    steps: int
    paths: int
    runs: int


class Solution(eqx.Module):
    """The solution at one starting point. All its values are NaN if `status` holds a failure.

    Attributes:
        y0: Y at the start, the mean over the runs.
        error: An estimate of the whole error of y0, as the half-width of about a 95% interval. It covers
            sampling, the steps, the basis, the region, and what W does within a step. It is None with
            `check=False` and with `MatoussiSabbagh`, and has no derivative.
        z0: Z at the start, the mean over the runs, with the shape of y followed by that of B.
        y0_runs: Each run's y0.
        std: The standard deviation of y0 over the runs (NaN for one run).
        stderr: The standard error of y0. It covers sampling, not the time step or the basis.
        ts: The time grid.
        status: Success or the cause of failure, and any warnings.
        settings: The method, basis, steps, paths and runs that were used.
    """

    y0: Float[Array, "*y"]
    z0: Float[Array, "..."]
    y0_runs: Float[Array, "runs ..."]
    std: Float[Array, "*y"]
    stderr: Float[Array, "*y"]
    ts: Float[Array, " times"]
    status: Status
    _statistics: dict[str, Array]
    # Ones that depend on y0 with slope zero. They tell when a statistic is being differentiated, and
    # they turn the statistics of a Solution of tangents into NaN.
    _witnesses: dict[str, Array]
    settings: Settings = eqx.field(static=True)
    error: Float[Array, "*y"] | None = None
    _doubts: dict[str, Array] | None = None  # The relative error of each statistic.

    @property
    def mean_y(self) -> Float[Array, "times ..."]:
        """The mean over paths of Y at each time of `ts`, averaged over the runs."""
        return self._statistic("mean_y")

    @property
    def std_y(self) -> Float[Array, "times ..."]:
        """The standard deviation over the runs of the mean of Y at each time."""
        return self._statistic("std_y")

    @property
    def exit_probability(self) -> Float[Array, ""]:
        """The chance that X leaves the domain before the horizon."""
        return self._statistic("exit_probability")

    @property
    def mean_exit_time(self) -> Float[Array, ""]:
        """The mean of the exit time, capped at the horizon."""
        return self._statistic("mean_exit_time")

    @own_settings()
    def _statistic(self, name: str) -> Array:
        if text := statistic_warnings(self).get(name):
            warnings.warn(text, SolveWarning, stacklevel=4)
        return self._statistics[name] / refuse_derivative(_NO_DERIVATIVE.format(name), self._witnesses[name])

    def __repr__(self) -> str:
        values = {"y0": self.y0, "error": self.error, "stderr": self.stderr, "z0": self.z0}
        shown = ", ".join(f"{name}={short(value)}" for name, value in values.items() if value is not None)
        s = self.settings
        return f"Solution({shown}; {s.method}, {s.steps} steps, {s.runs} x {s.paths} paths; {self.status})"

    def _repr_html_(self) -> str:
        """What a notebook shows."""
        s, values = self.settings, {"y0": self.y0, "error": self.error, "stderr": self.stderr, "z0": self.z0}
        rows = {name: short(value) for name, value in values.items() if value is not None}
        rows |= {"method": s.method, "basis": s.basis, "steps": str(s.steps)}
        if s.method == "galerkin-milstein":  # It samples nothing.
            del rows["stderr"]
        else:
            rows["paths"] = f"{s.runs} runs of {s.paths}"
        rows["status"] = "traced" if checks.concrete(self.status.code) is None else self.status.message
        cells = (
            f'<tr><th>{name}</th><td style="text-align: left">{html.escape(text)}</td></tr>'
            for name, text in rows.items()
        )
        return f"<table>{''.join(cells)}</table>"


register_for_export(Solution, settings=Settings)


def statistic_warnings(solution: Solution) -> dict[str, str]:
    """By name, for those whose error is large while that of y0 is not. In a batch, the mean error counts."""
    concerns = checks.concrete(solution.status.concerns)
    if concerns is None or concerns.dtype.kind != "i" or np.any(concerns & ANY_LARGE_ERROR):
        return {}
    doubts = {name: checks.concrete(doubt) for name, doubt in (solution._doubts or {}).items()}
    return {
        name: _DOUBTFUL.format(name)
        for name, doubt in doubts.items()
        if doubt is not None and np.mean(doubt) > LARGE_ERROR
    }


def short(value: Array) -> str:
    known = checks.concrete(value)
    if known is None:
        return "traced"
    return np.array2string(known, formatter={"float_kind": "{:.6g}".format}, threshold=6, edgeitems=2)
