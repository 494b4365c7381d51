"""`jax.jit`, with the options under which XLA serves these solvers best on a CPU."""

import contextlib
import enum
import functools
import gc
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax.extend import core

from jaxbdsde.jax_tools.machine import is_short_of_mappings, usable_cores
from jaxbdsde.jax_tools.products import with_isolated_products
from jaxbdsde.jax_tools.settings import own_settings


class Work(enum.Enum):
    """What a compiled function spends its time on."""

    LONG_LOOPS = enum.auto()  # XLA's MLIR emitters vectorise the cipher and the logarithm.
    SHORT_LOOPS = enum.auto()  # Hundreds of them, which its LLVM emitters compile faster, and may run slower.
    PATHS = enum.auto()  # Likewise, along a last axis of paths. They gain nothing from more optimisation.
    SMALL_ARRAYS = enum.auto()  # Dozens of short loops, on which wider vectors only lengthen the code.
    NOTHING = enum.auto()  # Only the time to compile counts.


_ALWAYS = {"xla_llvm_disable_expensive_passes": True, "xla_cpu_prefer_vector_width": 512}
# Parts are compiled side by side. Each one beyond the cores only adds its overhead.
_PARTS = {"xla_cpu_parallel_codegen_split_count": min(usable_cores(), 8)}
_LIGHT = _ALWAYS | _PARTS | {"xla_cpu_use_fusion_emitters": False, "xla_backend_optimization_level": 1}
_OPTIONS: dict[Work, dict[str, Any]] = {
    Work.LONG_LOOPS: _ALWAYS,
    Work.SHORT_LOOPS: _ALWAYS | {"xla_cpu_use_fusion_emitters": False},
    Work.PATHS: _LIGHT,
    Work.SMALL_ARRAYS: _LIGHT | {"xla_cpu_prefer_vector_width": 128},
    Work.NOTHING: {"xla_backend_optimization_level": 0, "xla_cpu_use_fusion_emitters": False} | _PARTS,
}
_CLEAR_CACHES: list[Callable[[], None]] = [jax.clear_caches]


def tuned_jit(
    work: Work | Callable[..., Work], static_argnums: tuple[int, ...] = ()
) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Like `jax.jit`. `work` may be a function of the arguments. Inside a `jit`, JAX allows no options."""

    def decorate(fn: Callable[..., Any]) -> Callable[..., Any]:
        @functools.wraps(fn)
        def traced(*arguments: Any) -> Any:
            make_room()  # Only a trace is followed by a compilation.
            return fn(*arguments)

        @functools.cache
        def jitted(kind: Work | None) -> Callable[..., Any]:
            if kind is None:  # Inside a user's `jit`, the platform is not known yet.
                return jax.jit(with_isolated_products(traced, static_argnums), static_argnums=static_argnums)
            options = options_for(kind)
            return jax.jit(for_a_cpu()(traced), static_argnums=static_argnums, compiler_options=options)

        @functools.wraps(fn)
        @own_settings()
        def call(*arguments: Any) -> Any:
            plain = jax.default_backend() != "cpu" or are_staged(arguments)
            return jitted(None if plain else work if isinstance(work, Work) else work(*arguments))(*arguments)

        return call

    return decorate


@contextlib.contextmanager
def for_a_cpu() -> Iterator[None]:
    """For tracing what only a CPU will run.

    Its products have full precision in any case. If they ask for it, JAX 0.12 takes ten times as long over
    that of a vector and a matrix.
    """
    with jax.default_matmul_precision(None):
        yield


def cached_programs(compile_: Callable[..., Any]) -> Callable[..., Any]:
    """A cache for programs compiled ahead of time, which JAX does not keep and so cannot drop."""
    cached = functools.lru_cache(maxsize=256)(compile_)
    _CLEAR_CACHES.append(cached.cache_clear)
    return cached


def make_room() -> None:
    """Drop all compiled code, if more could end the process. What is needed again is compiled again."""
    if is_short_of_mappings():
        for clear in _CLEAR_CACHES:
            clear()
        gc.collect()


def is_transformed() -> bool:
    """Whether any of JAX's transformations is under way."""
    now = core.get_opaque_trace_state()
    with jax.core.eval_context():
        return now != core.get_opaque_trace_state()


def are_staged(arguments: Any) -> bool:
    """Whether a call on these would become part of a larger program."""
    return is_transformed() and any(
        map(_is_staged, [jax.device_put(np.int32(0)), *jax.tree.leaves(arguments)])
    )


def are_batched(arguments: Any) -> bool:
    """Whether a `vmap` over one of these is seen. A `jit` between it and the call hides it."""
    tracers = [leaf for leaf in jax.tree.leaves(arguments) if isinstance(leaf, jax.core.Tracer)]
    return any(hasattr(a, "batch_dim") or are_batched(getattr(a, "primal", None)) for a in tracers)


def _is_staged(value: Any) -> bool:
    """Whether a value is part of a larger program: under `jit` or reverse mode, not `vmap` or `jvp`."""
    if not isinstance(value, jax.core.Tracer):
        return False
    names = ("val",) if hasattr(value, "batch_dim") else ("primal", "tangent")
    return not all(hasattr(value, name) and not _is_staged(getattr(value, name)) for name in names)


@functools.cache
def options_for(kind: Work) -> dict[str, Any]:
    """Those of its options that this version of XLA has."""

    def accepted(options: dict[str, Any]) -> bool:
        try:
            jax.jit(lambda: None).lower().compile(compiler_options=options)
        except jax.errors.JaxRuntimeError:
            return False
        return True

    options = _OPTIONS[kind]
    return options if accepted(options) else {k: v for k, v in options.items() if accepted({k: v})}
