"""How runs and paths are laid out over devices, batches and memory."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import jax

from jaxbdsde.jax_tools.machine import usable_memory
from jaxbdsde.jax_tools.placement import default_device
from jaxbdsde.jax_tools.sample import Sample
from jaxbdsde.methods.base import CACHED_NUMBERS, Method
from jaxbdsde.model import checks
from jaxbdsde.model.equation import Equation

_CPU_TARGET = 2**30  # A CPU's memory is shared with other programs: stay under this where possible.
_ACCELERATOR_BLOCK = 64  # Times the block that suits a CPU's cache. It has not been tuned on an accelerator.
_UNREPORTED = 2**34  # The memory to plan for on an accelerator that reports none. Few have less.
_USABLE = 0.7  # Of a device's memory. The rest is a margin, since a method's footprint is an estimate.


class TooLarge(ValueError):
    """The job does not fit in the memory."""


@dataclasses.dataclass(frozen=True)
class Plan:
    """The devices form a grid of `run_shards` by `sample.shards`, and each takes `batch` runs at once."""

    devices: tuple[Any, ...] | None
    run_shards: int
    batch: int
    sample: Sample
    stride: int | None
    on_cpu: bool


def plan(
    method: Method,
    equation: Equation,
    *,
    steps: int,
    paths: int,
    runs: int,
    devices: Sequence[jax.Device] | None,
    device: Any,
    batch: int | None,
    memory: int | None,
) -> Plan:
    """Fit the job to the devices, or refuse it with the size that it would need. `device` is local."""
    devices = _checked(devices)
    count, on_cpu = len(devices or [device]), device.platform == "cpu"
    limit = (_capacity(device, count) or math.inf) if memory is None else checks.count("memory", memory)
    footprint, size = method.footprint(equation, steps), equation.horizon.dtype.itemsize
    if not method.samples:
        checks.count("batch", 1 if batch is None else batch)
        if size * footprint.fixed > limit:
            raise TooLarge(
                f"this job needs about {_gigabytes(size * footprint.fixed)} of memory ({steps} steps on "
                f"{method.basis.describe()}), and {_gigabytes(limit)} are there: take a smaller basis"
            )
        return Plan(devices, 1, 1, Sample(1), None, on_cpu)
    run_shards = count if runs >= count else max(n for n in range(1, runs + 1) if count % n == 0)
    sample = Sample(
        paths, count // run_shards, method.block(equation) * (1 if on_cpu else _ACCELERATOR_BLOCK)
    )
    target = room(device, count) if memory is None else memory

    def need(stored: int) -> int:
        in_blocks = 8 * min(sample.block, sample.rows) * (CACHED_NUMBERS // method.block(equation))
        return size * (
            footprint.fixed
            + in_blocks
            + sample.rows * (footprint.per_path + stored * footprint.per_path_step)
        )

    stride = math.isqrt(steps - 1) + 1
    redraw = need(steps) > target and 2 * stride < steps and footprint.per_path_step > 0
    each = need(2 * stride if redraw else steps)
    mine = -(-runs // run_shards)
    if batch is None:
        most = max(1, min(target // each, method.cpu_batch(paths) if on_cpu else mine))
        batch = -(-mine // -(-mine // most))
    batch = min(checks.count("batch", batch), mine)
    if batch * each > limit or paths >= 2**31:
        raise TooLarge(
            f"this job needs about {_gigabytes(batch * each)} of memory on each device ({batch} run(s) at "
            f"once of {paths} `paths`, on {method.basis.describe()}), and {_gigabytes(limit)} are there: "
            "take fewer `paths` (below 2^31) and more `runs`, a smaller basis, or more devices"
        )
    return Plan(devices, run_shards, batch, sample, stride if redraw else None, on_cpu)


def room(device: Any, count: int) -> int:
    """The bytes that one of so many devices should take, unless a job needs more."""
    capacity = _capacity(device, count) or int(_USABLE * _UNREPORTED)
    return min(capacity, _CPU_TARGET) if device.platform == "cpu" else capacity


def local_device(devices: Sequence[jax.Device] | None, inputs: Any = ()) -> Any:
    """One of those on which this process will run the job.

    With no `devices`, JAX runs it where one of the inputs has been put, or else on its default device.
    """
    arrays = (a for a in jax.tree.leaves(inputs) if isinstance(a, jax.Array))
    committed = (a.devices() for a in arrays if not isinstance(a, jax.core.Tracer) and a.committed)
    chosen = _checked(devices) or sorted(next(committed, ()), key=lambda d: d.id) or [default_device()]
    return next(d for d in chosen if d.process_index == jax.process_index())


def _checked(devices: Any) -> tuple[Any, ...] | None:
    if devices is None:
        return None
    if (
        not isinstance(devices, Sequence)
        or not devices
        or not all(isinstance(d, jax.Device) for d in devices)
    ):
        raise TypeError(f"`devices` must be a list of JAX devices, such as jax.devices(), got {devices!r}")
    if len(set(devices)) < len(devices):
        raise ValueError("`devices` names a device twice")
    return tuple(devices)


def _capacity(device: Any, count: int) -> int | None:
    """The bytes that a job may take on one device. None if that is not known: then no job is refused."""
    if device.platform == "cpu":
        return int(_USABLE * usable_memory() / min(count, jax.local_device_count("cpu")))
    try:
        stats = device.memory_stats() or {}
    except jax.errors.JaxRuntimeError:  # A device that is only described, to compile for it.
        stats = {}
    # The allocator `cuda_async` reports a limit of 0 if it has not allocated in advance.
    return int(_USABLE * stats.get("bytes_limit", 0)) or None


def _gigabytes(size: float) -> str:
    return f"{size / 2**30:.3g} GB"
