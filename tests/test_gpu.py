"""XLA's real GPU compiler, for an H100 that is only described. Run it by `pytest -m gpu`, with the extra
`cuda13` installed and `JAX_PLATFORMS=cpu`."""

import itertools

import numpy as np
import pytest

import jaxbdsde as bd
from experiments import gpu
from tests.common import heat

pytestmark = pytest.mark.gpu


def compiled(cases, *in_ci):
    """The others are for `python -m experiments sweeps`."""
    values = [case if isinstance(case, tuple) else (case,) for case in cases]
    kept = [case if isinstance(case, tuple) else (case,) for case in in_ci]
    return [pytest.param(*case, marks=[] if case in kept else pytest.mark.sweep) for case in values]


@pytest.mark.parametrize(
    ("name", "gradient"),
    compiled(
        itertools.product(gpu.CONFIGS, (False, True)),
        *[
            (name, False)
            for name in ("american-put", "bratu", "moving-barrier", "robin-ball-3", "bermudan-5")
        ],
        *[(name, True) for name in ("allen-cahn-noise", "paper-g1-stopped")],
    ),
)
def test_shipped_configs_compile(name, gradient):
    assert gpu.config(name, gradient).kernels > 0


def test_the_papers_largest_row_takes_few_kernels_and_passes_over_its_paths():
    found = gpu.config("paper-g1-stopped")
    assert found.seconds <= 2.2e-3 and found.round_trips == 0


@pytest.mark.parametrize(
    ("method", "d"),
    compiled(itertools.product(gpu.METHODS, gpu.DIMENSIONS), ("BridgeMilstein", 1), ("MatoussiSabbagh", 2)),
)
def test_one_more_step(method, d):
    kernels, round_trips = gpu.one_more_step(method, d)
    assert kernels > 0 and round_trips == 0
    if method == "BridgeMilstein" and d == 1:
        assert kernels <= 15
    if method == "BridgeMilstein":
        assert kernels <= 100


@pytest.mark.sweep
def test_one_more_step_with_all_that_a_box_adds():
    kernels, round_trips = gpu.one_more_step("BridgeMilstein", 10, gpu.in_a_box)
    assert 0 < kernels <= 100 and round_trips == 0


@pytest.mark.sweep
@pytest.mark.parametrize("name", ["call-spread", "down-and-out"])
def test_one_more_step_without_noise(name):
    few, many = (gpu.config(name, steps=steps) for steps in (100, 200))
    assert many.kernels - few.kernels <= 15 * 100 and many.round_trips == 0


@pytest.mark.sweep
@pytest.mark.parametrize("d", [1, 2, 3])
def test_many_noise_paths_take_no_more_steps(d):
    few, many = (gpu.point("BridgeMilstein", d, 40, count) for count in (64, 4096))
    assert many.kernels < 1.2 * few.kernels and many.round_trips == 0


@pytest.mark.parametrize("d", compiled(gpu.DIMENSIONS, 1))
def test_fields_and_filters_compile(d):
    assert gpu.field(d).kernels > 0 and gpu.filtering(d, gradient=True).kernels > 0


def test_a_hundred_dimensions_keep_an_accelerator_busy():
    few, many = (gpu.config("hjb-100", steps=steps) for steps in (20, 40))
    assert many.kernels - few.kernels <= 100 * 20 and many.round_trips == few.round_trips
    assert few.waiting < 0.5


@pytest.mark.parametrize("d", compiled([2, 4], 2))
def test_holes_unions_and_a_traced_horizon_compile(d):
    def solve(horizon, radius):
        domain = (bd.Box(0.0, 1.0) | bd.Ball(1.0, 0.5)) - bd.Ball(0.7, radius)
        problem = heat(horizon=horizon, terminal=lambda x, p: x[0], domain=domain)
        return bd.solve(problem, np.full(d, 0.4), key=gpu.KEY, steps=20, devices=[gpu.h100()])

    assert gpu.count(solve, 1.0, 0.1).kernels > 0


@pytest.mark.parametrize("name", compiled(["allen-cahn-noise", "space-time-noise"], "allen-cahn-noise"))
def test_means_over_the_noise_keep_an_accelerator_busy(name):
    for found in gpu.noise_paths(name, 65536), gpu.level(name, 0)[2], gpu.level(name, 3)[2]:
        assert found.waiting < 0.5 and found.round_trips == 0
