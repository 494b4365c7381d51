import gc
import os

import jax
import pytest

from jaxbdsde.jax_tools.compilation import make_room
from jaxbdsde.jax_tools.settings import own_settings

# Nearly all of the tests' time is compilation. XLA stops at a flag that it does not know.
FLAGS = ["--xla_llvm_disable_expensive_passes=true", "--xla_backend_optimization_level=1"]
FLAGS += ["--xla_cpu_use_fusion_emitters=false"] * (jax.__version_info__[:2] == (0, 10))

jax.config.update("jax_num_cpu_devices", 4)
gc.set_threshold(200_000)  # Tracing makes many objects and little garbage, so looking for it is lost time.


def pytest_configure(config):
    if getattr(config.option, "dist", None) == "load":  # Neighbouring tests share compiled solvers.
        config.option.dist = "worksteal"
    if not config.option.markexpr.startswith("gpu"):  # Those tests are about XLA's default flags.
        os.environ["XLA_FLAGS"] = " ".join([*FLAGS, os.environ.get("XLA_FLAGS", "")])


@pytest.fixture(autouse=True)
def settings_of_the_tier(request):
    """The quick tests run with JAX's strict promotions. The others compile much that is not a solver, for
    which the package makes no room."""
    if any(map(request.node.get_closest_marker, ("slow", "sweep", "gpu"))):
        make_room()
        yield
    else:
        with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
            yield


@pytest.fixture
def inside_a_call():
    """For a test of the inner functions, which run under the library's own settings."""
    with own_settings():
        yield


@pytest.fixture
def float64():
    with jax.enable_x64():
        yield


@pytest.fixture
def compilations():
    """A list that grows by one for each compilation by XLA."""
    seen = []

    def listen(event, duration, **_):
        if event.endswith("backend_compile_duration"):
            seen.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)
