"""JAX's settings for a command: the platform, the devices and the precision."""

import contextlib
import ctypes
import importlib.util
import logging
import os
import platform
import sys
import warnings
from argparse import Namespace
from typing import Any

import jax

from jaxbdsde.cli.errors import InputError, InputWarning, first_line
from jaxbdsde.jax_tools.machine import usable_cores

_EXTRAS = {
    "gpu": "pip install 'jaxbdsde[cuda12]' (or 'jaxbdsde[cuda13]')",
    "tpu": "pip install 'jaxbdsde[tpu]'",
}
_CUDA_PLUGINS = "jax_cuda12_plugin", "jax_cuda13_plugin"
_PLUGINS = {"gpu": (*_CUDA_PLUGINS, "jax_rocm7_plugin"), "tpu": ("libtpu",)}
# XLA aborts when one CPU device waits a minute for another, or a process half an hour. It reads these from
# the environment alone. A process that has died is found by its heartbeat.
_WAITS = "call_terminate_timeout_seconds", "call_warn_stuck_timeout_seconds", "timeout_seconds"
_A_MONTH = 30 * 24 * 3600
_NEWEST_TRIED = 0, 12  # Of JAX's versions, with those flags.


def configure(args: Namespace) -> None:
    """Make the settings that must come before JAX starts its backend."""
    flags = os.getenv("XLA_FLAGS", "")
    if _may_lengthen_waits(flags, args.platform):
        waits = [f"--xla_cpu_collective_{name}={_A_MONTH}" for name in _WAITS]
        os.environ["XLA_FLAGS"] = " ".join([flags, *waits]).strip()
    if args.platform == "cpu":
        jax.config.update("jax_platforms", "cpu")
    # Several of XLA's CPU kernels use one thread, so each core is made a device.
    chosen = "JAX_NUM_CPU_DEVICES" in os.environ or "host_platform_device_count" in flags
    if args.devices or not chosen:
        cores = usable_cores()
        if args.platform in (None, "cpu") and (args.devices or 0) > max(256, cores):
            raise InputError(f"--devices {args.devices}: this machine has {cores} cores.")
        with contextlib.suppress(RuntimeError):  # `main` was called by a program that has started JAX
            jax.config.update("jax_num_cpu_devices", min(args.devices or cores, max(256, cores)))
    if args.no_cache:
        jax.config.update("jax_enable_compilation_cache", False)


def _may_lengthen_waits(flags: str, platform: str | None) -> bool:
    """XLA stops at a flag that it does not know. A TPU's library has its own version of XLA."""
    knows_them = jax.__version_info__[:2] <= _NEWEST_TRIED and (platform == "cpu" or not _is_installed("tpu"))
    names_a_file = flags.strip()[:1] not in ("", "-")
    return knows_them and not names_a_file and "xla_cpu_collective" not in flags


def start_backend(args: Namespace) -> None:
    """JAX logs why a plugin failed, with a traceback, and then only says that there is no such device."""
    reasons: list[str] = []

    def heard(record: logging.LogRecord) -> bool:
        if record.exc_info and record.exc_info[1]:
            reasons.append(first_line(record.exc_info[1]))
        return not record.exc_info

    logger = logging.getLogger(jax.devices.__module__)
    logger.addFilter(heard)
    try:
        found = jax.devices(args.platform)
    except Exception as error:  # If JAX_PLATFORMS names only what is missing, an assertion fails.
        raise InputError(_no_platform(args.platform, reasons, error)) from None
    finally:
        logger.removeFilter(heard)
    if reasons and args.platform is None and found[0].platform == "cpu" and not os.getenv("JAX_PLATFORMS"):
        text = f"this runs on the CPU, since a plugin of JAX's failed. {_plugin_trouble(reasons[0])}"
        warnings.warn(f"{text} --platform cpu silences this.", InputWarning, 2)


def _no_platform(platform: str | None, reasons: list[str], error: Exception) -> str:
    limit, said = os.getenv("JAX_PLATFORMS"), first_line(error)
    is_unknown = "Unknown backend" in said or "list of known backends" in said
    parts = [f"--platform {platform}: JAX finds no {platform.upper()}." if platform else "JAX cannot start."]
    if reasons and platform != "tpu":
        parts.append(_plugin_trouble(reasons[0]))
    elif platform in _EXTRAS and not _is_installed(platform):
        parts.append(f"On a machine that has one, {_EXTRAS[platform]}.")
    elif platform == "gpu" and not limit:
        parts.append(_plugin_trouble("it finds no GPU that this process may use" if is_unknown else said))
    elif said and not is_unknown:
        parts.append(f"{said.rstrip('.')}.")
    return " ".join(parts + [f"JAX_PLATFORMS={limit} is set, and limits what JAX looks for."] * bool(limit))


def _is_installed(platform: str) -> bool:
    return any(map(importlib.util.find_spec, _PLUGINS[platform]))


def _plugin_trouble(reason: str) -> str:
    text = f"The plugin is installed, but says: {reason.rstrip('.')}{'' if reason.endswith('?') else '.'}"
    if sys.platform == "linux" and any(map(importlib.util.find_spec, _CUDA_PLUGINS)):
        try:
            ctypes.CDLL("libcuda.so.1")
        except OSError:
            return f"NVIDIA's driver (libcuda.so.1) cannot be loaded: see whether nvidia-smi works. {text}"
    return text


def find_devices(args: Namespace, float64: bool) -> list[Any]:
    """Those to use, once the backend has started."""
    devices = jax.devices(args.platform)
    if float64 and devices[0].platform == "tpu":
        raise InputError("--float64: a TPU computes in float32. Leave it out, or add --platform cpu.")
    jax.config.update("jax_enable_x64", float64)
    if args.devices is None:
        return devices
    hosts = [[device for device in devices if device.process_index == i] for i in range(jax.process_count())]
    if args.devices > min(map(len, hosts)):
        raise InputError(f"--devices {args.devices}: JAX finds only {min(map(len, hosts))}.")
    return [device for host in hosts for device in host[: args.devices]]


def describe(devices: list[Any]) -> dict[str, Any]:
    """The versions and the device, which a result can depend on."""
    versions = {"python": platform.python_version()}
    for package in ("jaxbdsde", "jax", "jaxlib", "equinox", "numpy"):
        versions[package] = importlib.import_module(package).__version__
    device = {"platform": devices[0].platform, "kind": devices[0].device_kind, "count": len(devices)}
    device |= {"processes": jax.process_count(), "machine": f"{platform.system()} {platform.machine()}"}
    return {"versions": versions, "device": device}
