"""JAX's settings for a command: the platform, the devices, the precision and the compilation cache."""

import contextlib
import importlib
import os
import platform
from argparse import Namespace
from typing import Any

import jax
import platformdirs
from jax.experimental.compilation_cache import compilation_cache

from jaxbdsde.cli.errors import InputError, first_line
from jaxbdsde.jax_tools.compilation import usable_cores

_EXTRAS = {
    "gpu": "pip install 'jaxbdsde[cuda12]' (or 'jaxbdsde[cuda13]')",
    "tpu": "pip install 'jaxbdsde[tpu]'",
}
_CACHE_BYTES = 2**30


def configure(args: Namespace) -> None:
    """Make the settings that must come before JAX starts its backend."""
    if args.platform == "cpu":
        jax.config.update("jax_platforms", "cpu")
    # Several of XLA's CPU kernels use one thread, so each core is made a device.
    chosen = "JAX_NUM_CPU_DEVICES" in os.environ or "host_platform_device_count" in os.getenv("XLA_FLAGS", "")
    if args.devices or not chosen:
        cores = usable_cores()
        if args.platform in (None, "cpu") and (args.devices or 0) > max(256, cores):
            raise InputError(f"--devices {args.devices}: this machine has {cores} cores.")
        with contextlib.suppress(RuntimeError):  # `main` was called by a program that has started JAX
            jax.config.update("jax_num_cpu_devices", min(args.devices or cores, max(256, cores)))
    if args.no_cache:
        jax.config.update("jax_enable_compilation_cache", False)


def start_cache() -> None:
    """Keep compiled solvers in the user's cache folder, unless they chose another or it is read-only."""
    if jax.process_count() > 1 and jax.default_backend() == "cpu":
        # In JAX 0.12, CPU processes hang in their collectives when a solver comes from the cache.
        jax.config.update("jax_enable_compilation_cache", False)
    settings = jax.config.values
    if settings["jax_compilation_cache_dir"] or not settings["jax_enable_compilation_cache"]:
        return
    folder = platformdirs.user_cache_path("jaxbdsde") / "compiled"
    with contextlib.suppress(OSError):
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)  # whoever can write here can run code
        if os.access(folder, os.W_OK):
            jax.config.update("jax_compilation_cache_dir", str(folder))
            jax.config.update("jax_compilation_cache_max_size", _CACHE_BYTES)
            jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
            compilation_cache.reset_cache()  # JAX looks at these settings only at its first compilation


def find_devices(args: Namespace, float64: bool) -> list[Any]:
    """Start the backend, and return the devices to use."""
    try:
        devices = jax.devices(args.platform)
    except RuntimeError as error:
        if args.platform not in _EXTRAS:
            raise InputError(f"JAX cannot start: {first_line(error)}") from None
        remedy = f"On a machine that has one, {_EXTRAS[args.platform]}."
        if os.getenv("JAX_PLATFORMS"):
            remedy += f" JAX_PLATFORMS={os.environ['JAX_PLATFORMS']} is set, and limits what JAX looks for."
        raise InputError(
            f"--platform {args.platform}: JAX finds no {args.platform.upper()}. {remedy}"
        ) from None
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
