"""Solving one point of a config, and stating the result as a record."""

import dataclasses
import functools
import math
import time
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.experimental import multihost_utils

import jaxbdsde as bd
from jaxbdsde.api.tolerance import to_tolerance
from jaxbdsde.cli.config.builder import blamed
from jaxbdsde.cli.config.case import Case
from jaxbdsde.cli.results.document import Record, plain
from jaxbdsde.cli.solving import gradient, mean, slices, values
from jaxbdsde.jax_tools.settings import own_settings
from jaxbdsde.model.solution import statistic_warnings
from jaxbdsde.model.status import ANY_LARGE_ERROR, LARGE_ERROR, Status, WarningFlag, without
from jaxbdsde.runtime.adaptation import adapted, outcome_of
from jaxbdsde.runtime.job import Job, prepare
from jaxbdsde.typing import ProgressCallback

_SAMPLES_AT_ONCE, _COLUMNS_AT_ONCE = 16, 256  # along paths, and on a mesh
_OF_TOLERANCE = ("rtol", "atol", "max_seconds")
_PATHS_AT_ONCE = 2**20  # over the samples of a batch, which the library's plan of memory cannot see
_WORK_OF_COMPILING = 1e8  # Steps of paths, on cells. Two cores take about a second, a third of a compilation.


class Solved(NamedTuple):
    """One point's part of a batch."""

    derivatives: dict[str, Any]
    solution: bd.Solution
    seconds: float


class CaseSolver:
    """A case that has passed every check that needs no compilation."""

    def __init__(self, case: Case, devices: list[Any], room: int | None = None):
        """With `room`, it is compiled for so many paths, of which only its own count."""
        self.case, self.devices, self.room = case, devices, room
        spec = case.spec
        # The data of `case.key`, which as a host array cost no compilation.
        self.key: Any = np.array([0, spec.solver.seed], np.uint32)
        self.samples = spec.noise.samples if spec.noise else None
        if spec.solver.to_tolerance and jax.process_count() > 1:
            message = (
                "this is steered by the clock, which processes do not share. Set steps and paths instead."
            )
            raise case.source.error("solver.rtol", message)
        dw = None if spec.noise_path is None else np.zeros(case.dw_shape)
        if spec.expectation is not None:
            dw = np.zeros((1, *case.shapes["w"])) if dw is None else dw
        options = self.options()
        with blamed(case.source, "solver"):
            job = prepare(case.problem, case.x0, dw=dw, **options)
        self.job, self.settings, self.has_paths = job, job.settings, job.method.samples
        self.solved: Solved | None = None  # If a batch has found its y0.
        self.method, self.dtype = job.method, str(job.task.dw.dtype)
        self.is_plain = not (self.samples or spec.solver.gradient or spec.solver.to_tolerance)
        self._check_reference()
        if spec.expectation is not None:
            mean.check(case)
        if spec.solver.gradient:
            gradient.inputs(case)
        if spec.field is not None:
            with blamed(case.source, "field"):
                region = slices.region(case)[0]
                job = prepare(case.problem, region, dw=dw, **options)
            self.field_basis = job.method.basis

    @property
    def work(self) -> float:
        """A measure of the time that it takes, to set against that of other points."""
        return float(self.settings.steps * self.settings.paths * self.settings.runs * (self.samples or 1))

    @property
    def shares_code(self) -> bool:
        """Whether it is so small that other points had better run its code than compile their own."""
        size = self.method.basis.size(np.size(self.case.x0)) if self.method.basis.smooth else 1
        return self.method.takes_spare_paths and self.is_plain and self.work * size <= _WORK_OF_COMPILING

    def _check_reference(self) -> None:
        reference, case = self.case.reference, self.case
        for name in ("y0", "z0") if reference else ():
            known, shape = getattr(reference, name), case.shapes[name[0]]
            if known is not None and np.shape(known) != shape:
                raise case.source.error(
                    f"reference.{name}", f"expected shape {shape}, but got {np.shape(known)}."
                )

    @own_settings()
    def trace_gradient(self) -> None:
        """The library refuses a derivative while tracing it, so do that before anything is written."""
        case = self.case
        dw = None if case.spec.noise is None else np.zeros(case.dw_shape)
        with blamed(case.source, "solver.gradient"):
            jax.eval_shape(lambda: self._one_path(dw, self.options()))

    def options(self, chosen: Job | None = None) -> dict[str, Any]:
        """The keywords for `solve`. After a solve to a tolerance, they are those of the job that it chose."""
        options = {key: value for key, value in self.case.options.items() if key not in _OF_TOLERANCE}
        if chosen is not None:
            options = {key: getattr(chosen.settings, key) for key in ("steps", "paths", "runs")}
            options["method"] = chosen.method
        return options | {"key": self.key, "devices": self.devices}

    def _for_the_field(self, options: dict[str, Any]) -> dict[str, Any]:
        """A refined mesh suits one start. The field takes its number of knots, unless its own is larger."""
        if not self.case.spec.solver.to_tolerance:
            return options
        basis, given = options["method"].basis, self.case.options.get("method")
        fewer = isinstance(basis, bd.Splines) and basis.cells <= self.field_basis.cells
        return options | {"method": given if fewer else bd.BridgeMilstein(basis)}

    def _one_path(self, dw: Any, options: dict[str, Any], **extra: Any) -> tuple[dict[str, Any], bd.Solution]:
        """The derivatives that were asked for, if any, and the solution, for one noise path."""
        case = self.case
        if not case.spec.solver.gradient:
            return {}, bd.solve(case.problem, case.x0, dw=dw, throw=False, **options, **extra)

        def solve(problem: bd.Problem, x0: Any) -> tuple[bd.Solution, bd.Solution]:
            solution = bd.solve(problem, x0, dw=dw, throw=False, **options)
            return solution, solution

        return gradient.differentiate(case, solve, self.settings.runs)

    @own_settings()
    def solve(
        self, progress: ProgressCallback | None = None, checkpoint: mean.Checkpoint | None = None
    ) -> Record:
        case, spec, start = self.case, self.case.spec, time.perf_counter()
        start -= self.solved.seconds if self.solved else 0
        record: Record = dict.fromkeys(values.NAMES)
        statuses: list[Status] = []
        doubts, settings = dict[str, str](), self.settings
        # Of the parts of a point, the one that takes longest tells the progress.
        of_field = progress if self.samples and spec.field and not spec.expectation else None

        def failures() -> list[str]:
            return [s.message.partition("; warning")[0] for s in statuses if np.any(np.asarray(s.code))]

        if spec.has_y0:
            record, statuses, solution, options = self._y0(None if of_field or spec.expectation else progress)
            doubts, settings = statistic_warnings(solution), solution.settings
        if spec.field is not None and not failures():
            job = functools.partial(prepare, case.problem, **self._for_the_field(options))
            record["field"], status = slices.slices(case, job, of_field)
            statuses.append(status)
        if spec.expectation is not None and not failures():
            found = mean.mean_of(case, self.devices, progress, checkpoint or mean.Checkpoint())
            record["expectation"], settings = found[0], settings if spec.has_y0 else found[2]
            statuses.append(found[1])
        undefined = [
            name for name, value in record.get("gradient", {}).items() if not np.isfinite(value).all()
        ]
        messages = failures() or [gradient.NOT_FINITE.format(", ".join(undefined))] * bool(undefined)
        record = failed(messages[0]) if messages else {"status": "ok", **record, **_distance(record, case)}
        record["settings"] = dataclasses.asdict(settings) | {"seed": spec.solver.seed, "dtype": self.dtype}
        record["warnings"] = list(dict.fromkeys(text for status in statuses for text in status.warnings))
        record["warnings"] += [] if messages else doubts.values()
        return plain(record | {"seconds": time.perf_counter() - start})

    def _y0(
        self, progress: ProgressCallback | None
    ) -> tuple[Record, list[Status], bd.Solution, dict[str, Any]]:
        """On the config's own noise. The last result holds the keywords that a field is to take."""
        case, options = self.case, self.options()
        if case.spec.solver.to_tolerance:
            job, outcome = to_tolerance(
                case.problem, case.x0, key=self.key, dw=case.dw, devices=self.devices, **case.options
            )
            solution, options, statuses = outcome.result, self.options(job), [outcome.status]
            record = values.of_solution(solution)
            if case.spec.solver.gradient and solution.status.ok:
                derivatives, again = self._one_path(case.dw, options)
                record |= values.of_derivatives(derivatives, values.mean_over_runs)
                statuses.append(without(again.status, ANY_LARGE_ERROR))
        elif self.solved is not None:
            derivatives, solution, _ = self.solved
            record = values.of_solution(solution) | values.of_derivatives(derivatives, values.mean_over_runs)
            statuses = [solution.status]
        elif self.room:
            roomy: dict[str, Any] = options | {"paths": self.room, "method": self.method}
            job = prepare(case.problem, case.x0, dw=case.dw, **roomy)
            task = dataclasses.replace(job.task, counted=np.uint32(self.settings.paths))
            solution = outcome_of(dataclasses.replace(job, task=task), progress).result
            solution = dataclasses.replace(solution, settings=self.settings)
            record, statuses = values.of_solution(solution), [solution.status]
        elif self.samples is None:
            derivatives, solution = self._one_path(case.dw, options, progress=progress)
            record = values.of_solution(solution) | values.of_derivatives(derivatives, values.mean_over_runs)
            statuses = [solution.status]
        else:
            derivatives, solution, status = self._samples(options, progress)
            record = values.of_samples(solution) | values.of_derivatives(derivatives, values.mean_over_both)
            statuses = [status]
        return record, statuses, solution, options

    def _samples(
        self, options: dict[str, Any], progress: ProgressCallback | None
    ) -> tuple[dict[str, Any], bd.Solution, Status]:
        """A batch cannot refine its mesh. So if its errors are large, its first path does that for all."""
        case = self.case
        derivatives, solution = self._many_paths(options, progress)
        if not _has_large_errors(solution):
            return derivatives, solution, without(solution.status, ANY_LARGE_ERROR)
        if self.has_paths or case.dw is None:
            return derivatives, solution, solution.status
        first = prepare(case.problem, case.x0, dw=case.dw[0], **options)
        job, outcome = adapted(first)
        if job.method is not first.method and not job.method.samples:
            derivatives, solution = self._many_paths(options | {"method": job.method}, progress)
        status = without(solution.status, ANY_LARGE_ERROR)
        cause = int(outcome.status.concerns) & ANY_LARGE_ERROR or WarningFlag.ERROR_OF_NOISE
        return (
            derivatives,
            solution,
            dataclasses.replace(status, concerns=status.concerns | cause * _has_large_errors(solution)),
        )

    def _many_paths(
        self, options: dict[str, Any], progress: ProgressCallback | None
    ) -> tuple[dict[str, Any], bd.Solution]:
        """As `_one_path`, with a first axis for the samples. A batch shares its paths or its matrices."""
        dw, noise = self.case.dw, self.case.spec.noise
        assert dw is not None and noise is not None
        usual = _SAMPLES_AT_ONCE if self.has_paths else _COLUMNS_AT_ONCE
        most = noise.batch or max(1, min(usual, _PATHS_AT_ONCE // self.settings.paths))
        size = math.ceil(len(dw) / math.ceil(len(dw) / most))
        many = jax.vmap(lambda path: self._one_path(path, options))
        batches = []
        for first in range(0, len(dw), size):
            # The last batch is filled up, so that all have one shape and one compilation.
            chosen = dw[np.minimum(np.arange(first, first + size), len(dw) - 1)]
            batches.append(jax.tree.map(_on_this_host, many(chosen)))
            if progress is not None:
                progress(min(first + size, len(dw)), len(dw))
        derivatives, solution = jax.tree.map(lambda *parts: np.concatenate(parts)[: len(dw)], *batches)
        return derivatives, solution


def failed(message: str) -> Record:
    nothing = dict.fromkeys(("y0", "stderr", "z0", "seconds"))
    return {"status": "failed", "message": message, **nothing, "settings": {}, "warnings": []}


def _has_large_errors(batch: bd.Solution) -> bool:
    """On average over the noise paths, since a y0 that is near zero by chance says nothing."""
    if batch.error is None or not np.any(batch.status.concerns & ANY_LARGE_ERROR):
        return False
    return bool(np.max(np.mean(batch.error, 0)) > LARGE_ERROR * np.max(np.mean(np.abs(batch.y0), 0)))


def _on_this_host(array: Any) -> np.ndarray:
    """The derivatives of noise paths that are spread over hosts stay where they were worked out."""
    local = getattr(array, "is_fully_addressable", True) or array.is_fully_replicated
    return np.asarray(array if local else multihost_utils.process_allgather(array, tiled=True))


def _distance(record: Record, case: Case) -> Record:
    if (reference := case.reference) is None:
        return {}
    known = {name: getattr(reference, name) for name in ("y0", "z0", "gradient", "rtol", "source")}
    known |= reference.given("exit_probability", "mean_exit_time", "expectation")
    difference = relative = None
    if reference.y0 is not None and record["y0"] is not None:
        difference, scale = record["y0"].astype(float) - reference.y0, np.abs(reference.y0).max()
        relative = np.abs(difference).max() / scale if scale else None
    return {"reference": known | {"difference": difference, "relative_error": relative}}
