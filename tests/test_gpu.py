"""XLA's real GPU compiler, for an H100 that is only described. Run it by `pytest -m gpu`, with the extra
`cuda13` installed and `JAX_PLATFORMS=cpu`."""

import numpy as np
import pytest

import jaxbdsde as bd
from experiments import gpu
from tests.common import heat

pytestmark = pytest.mark.gpu

# Every config with its gradient takes too long for CI, and is left to `python -m experiments gpu`. A config
# here stands for those beside it, which differ in their formulas, their bounds or their dimension.
STANDS_FOR = {
    "allen-cahn-noise": ["additive-noise", "heat-noise", "narrow"],
    "american-put": ["american-heston", "american-long", "american-negative-rate", "american-still"],
    "hjb-100": ["allen-cahn-100", "rates-100"],
    "l-shape": ["exit-time-2"],
    "moving-barrier": ["window-barrier"],
    "paper-g1-stopped": [name for name in gpu.CONFIGS if "paper" in name and name != "paper-g1-stopped"],
    "two-asset-barrier": ["cube-exit-time", "double-no-touch", "down-and-out"],
}
KINDS = sorted(set(gpu.CONFIGS).difference(*STANDS_FOR.values()) | set(STANDS_FOR))
# These gradients take minutes. That of `exit-time-10` has exits along paths too, and `heat-noise-50` noise.
LONG_GRADIENTS = {"ball-20", "box-10", "hjb-100"}


@pytest.mark.parametrize(
    ("name", "gradient"),
    [(name, False) for name in KINDS] + [(name, True) for name in KINDS if name not in LONG_GRADIENTS],
)
def test_shipped_configs_compile(name, gradient):
    assert gpu.config(name, gradient).kernels > 0


@pytest.mark.parametrize("method", gpu.METHODS)
@pytest.mark.parametrize("d", gpu.DIMENSIONS)
def test_one_more_step(method, d):
    kernels, round_trips = gpu.one_more_step(method, d)
    assert kernels > 0 and round_trips == 0
    if method == "BridgeMilstein" and d == 1:
        assert kernels <= 15
    if method == "BridgeMilstein":
        assert kernels <= 100


def test_one_more_step_with_all_that_a_box_adds():
    kernels, round_trips = gpu.one_more_step("BridgeMilstein", 10, gpu.in_a_box)
    assert 0 < kernels <= 100 and round_trips == 0


@pytest.mark.parametrize("name", ["call-spread", "down-and-out"])
def test_one_more_step_without_noise(name):
    few, many = (gpu.config(name, steps=steps) for steps in (100, 200))
    assert many.kernels - few.kernels <= 15 * 100 and many.round_trips == 0


@pytest.mark.parametrize("d", [1, 2, 3])
def test_many_noise_paths_take_no_more_steps(d):
    few, many = (gpu.point("BridgeMilstein", d, 40, count) for count in (64, 4096))
    assert many.kernels < 1.2 * few.kernels and many.round_trips == 0


@pytest.mark.parametrize("d", gpu.DIMENSIONS)
def test_fields_and_filters_compile(d):
    assert gpu.field(d).kernels > 0 and gpu.filtering(d, gradient=True).kernels > 0


def test_a_hundred_dimensions_keep_an_accelerator_busy():
    few, many = (gpu.config("hjb-100", steps=steps) for steps in (20, 40))
    assert many.kernels - few.kernels <= 100 * 20 and many.round_trips == few.round_trips
    assert few.waiting < 0.5


@pytest.mark.parametrize("d", [2, 4])
def test_holes_unions_and_a_traced_horizon_compile(d):
    def solve(horizon, radius):
        domain = (bd.Box(0.0, 1.0) | bd.Ball(1.0, 0.5)) - bd.Ball(0.7, radius)
        problem = heat(horizon=horizon, terminal=lambda x, p: x[0], domain=domain)
        return bd.solve(problem, np.full(d, 0.4), key=gpu.KEY, steps=20, devices=[gpu.h100()])

    assert gpu.count(solve, 1.0, 0.1).kernels > 0


@pytest.mark.parametrize("name", ["allen-cahn-noise", "space-time-noise"])
def test_means_over_the_noise_keep_an_accelerator_busy(name):
    for found in gpu.noise_paths(name, 65536), gpu.level(name, 0)[2], gpu.level(name, 3)[2]:
        assert found.waiting < 0.5 and found.round_trips == 0
