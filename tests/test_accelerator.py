"""What only an accelerator runs, on a CPU: the library's branches, the study, and its CUDA kernel."""

import re
import shutil
import subprocess
import sys
import time
import types
from pathlib import Path

import jax
import numpy as np
import pytest
from jax.interpreters import mlir

from tests.common import as_users_run_it

pytestmark = pytest.mark.slow
ROOT = Path(__file__).parent.parent


def as_if_on_a_gpu():
    """It must come before the solvers are imported, which is when they register their lowering rules."""
    register, taken = mlir.register_lowering, set()

    def for_a_gpu(primitive, rule, platform=None):
        # These rules change no value, and keep a CPU's LAPACK and its compiler from hanging.
        if platform != "cpu" or primitive.name in ("in_turn", "fusion_barrier"):
            register(primitive, rule, "cpu" if platform == "cuda" else platform)

    def default_branch(*arguments, default, **_):
        taken.add(sys._getframe(1).f_code.co_name)
        return default(*arguments)

    mlir.register_lowering, jax.lax.platform_dependent = for_a_gpu, default_branch
    from experiments.accelerator import checks
    from jaxbdsde.runtime import execution, planning

    jax.default_backend, execution.can_pipeline = (lambda: "gpu"), (lambda *_: False)
    device = types.SimpleNamespace(
        platform="gpu", process_index=0, memory_stats=lambda: {"bytes_limit": 2**32}
    )
    planning.default_device = lambda: device
    paper = checks.config("paper-g1-stopped")
    for check in paper, checks.config("two-asset-barrier"), checks.config("hjb-100", "solver.paths=2048"):
        assert checks.verdict(check, check.value)[2], check
    assert {"definite_inverse", "definite_solve", "sum_by_cell"} <= taken  # LU, Cholesky, one scatter.
    print(float(paper.value))


def test_an_accelerators_plan_and_branches_give_the_known_values():
    from experiments.accelerator import checks

    found = float(as_users_run_it(as_if_on_a_gpu, 300))
    assert found == pytest.approx(float(checks.config("paper-g1-stopped").value), rel=1e-5)


def test_the_study_runs_small(tmp_path):
    command = [sys.executable, "-m", "experiments", "accelerator", "--quick", "--out", tmp_path]
    done = subprocess.run([*command, "--only", "times", "filters"], cwd=ROOT, capture_output=True)
    assert done.returncode == 0, done.stderr.decode()
    tables = {file.stem.partition("-")[2]: file.read_text() for file in tmp_path.glob("results/*.md")}
    assert "| ok " in tables["filters"]
    launches = re.search(r"largest row +\| `\S+` +\| ([\d,]+) +\| \d+%", tables["times"])[1]
    assert int(launches.replace(",", "")) >= 50 * 20  # The slowest kernel is in each step of each run.


def test_a_wrong_value_a_gap_a_crash_and_a_deadline_are_each_reported():
    from experiments.accelerator import _verdict, worker

    def outcome(value):
        return {"check": [value, 2.0, 1e-2, 1e-4], "seconds": 1}

    pairs = [(2.01, 2.01), (2.03, 2.03), (2.01, 2.011), (np.nan, np.nan)]
    assert [_verdict(*map(outcome, pair))[1] for pair in pairs] == [True, False, False, False]
    assert _verdict(outcome(2.0), {"trouble": "out of time"})[0][-1] == "FAILED on the CPU: out of time"
    assert worker.run(["check", "configs", "robin"], time.monotonic() + 0.1) == {"trouble": "out of time"}
    assert worker.run(["check", "configs", "no such"], time.monotonic() + 100) == {"trouble": "exit code 1"}


# CUDA for blocks of one thread, which run one after another.
ON_THE_HOST = """
#include <cstdlib>
#include <cstring>
#define __host__
#define __device__
#define __global__
#define __shared__
#define __syncthreads()
struct dim3 { unsigned long x, y; dim3(long x = 0, long y = 0) : x(x), y(y) {} };
dim3 gridDim, blockIdx, threadIdx, blockDim(1);
#define EACH(g) for (gridDim = g, blockIdx.y = 0; blockIdx.y < g.y; blockIdx.y++) \\
                  for (blockIdx.x = 0; blockIdx.x < g.x; blockIdx.x++)
enum cudaError_t { cudaSuccess, cudaMemcpyDeviceToHost };
void atomicAdd(float *a, float b) { *a += b; }
template <class A> cudaError_t cudaMalloc(A **a, size_t n) { *a = (A *)malloc(n); return cudaSuccess; }
cudaError_t cudaMemset(void *a, int value, size_t n) { memset(a, value, n); return cudaSuccess; }
cudaError_t cudaGetLastError() { return cudaSuccess; }
const char *cudaGetErrorString(int) { return ""; }
cudaError_t cudaMemcpy2D(void *a, size_t pa, void *b, size_t pb, size_t width, size_t rows, int) {
  for (size_t i = 0; i < rows; i++) memcpy((char *)a + i * pa, (char *)b + i * pb, width);
  return cudaSuccess;
}
"""


@pytest.mark.skipif(not (shutil.which("c++") and shutil.which("cc")), reason="needs compilers of C and C++")
def test_the_cuda_kernels_give_the_numbers_of_the_c_program(tmp_path):
    from experiments import peers

    source = re.sub(r"(\w+)<<<(\w+), \w+>>>", r"EACH(\2) \1", peers.CUDA_SOURCE.read_text())
    (tmp_path / "paper.cpp").write_text(ON_THE_HOST + source)
    in_cuda = peers.compiled_row(["c++", "-O2", str(tmp_path / "paper.cpp")], 1, runs=2)[0]
    in_c = peers.compiled_row(
        ["cc", "-O2", "-fopenmp", str(ROOT / "experiments/baseline.c"), "-lm"], 1, runs=2
    )[0]
    assert in_cuda == pytest.approx(in_c, rel=2e-5)


@pytest.mark.skipif(not shutil.which("nvcc"), reason="needs CUDA's compiler")
def test_they_compile_for_an_h100(tmp_path):
    from experiments import peers

    subprocess.run(["nvcc", "-O3", "-arch=sm_90", peers.CUDA_SOURCE, "-o", tmp_path / "paper"], check=True)
    assert subprocess.run([tmp_path / "paper"], capture_output=True).stderr.startswith(b"usage")
