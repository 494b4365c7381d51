"""Other solvers on our problems. Each is optional, and has the best settings that a short search found."""

import contextlib
import io
import shutil
import subprocess
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from experiments.measure import Timing, timed
from jaxbdsde.cli import load
from tests.oracles.americans import American, quantlib_american
from tests.oracles.contracts import Contract, quantlib_option

CUDA_SOURCE = Path(__file__).parent / "accelerator" / "paper.cu"


def has_compiler() -> bool:
    return shutil.which("cc") is not None


def baseline() -> tuple[float, float, float]:
    """The paper's largest row in C."""
    flags = "-O3", "-march=native", "-ffast-math", "-fopenmp"
    return compiled_row(["cc", *flags, str(Path(__file__).with_name("baseline.c")), "-lm"], 7)


def cuda_kernel() -> tuple[float, float, float]:
    """Likewise in CUDA. The program repeats the solve itself, since starting CUDA takes far longer."""
    return compiled_row(["nvcc", "-O3", "-use_fast_math", "-arch=native", str(CUDA_SOURCE)], 1)


def compiled_row(build: list[str], calls: int, runs: int = 50) -> tuple[float, float, float]:
    """Y0, the median seconds that the program reports, and those to build it and run it once."""
    increments = "\n".join(map(str, np.asarray(load("paper-g1-stopped").dw)))
    with tempfile.TemporaryDirectory() as folder:
        command, start = [f"{folder}/program", "32768", str(runs)], time.perf_counter()
        subprocess.run([*build, "-o", command[0]], check=True)
        building = time.perf_counter() - start
        lines, first, _ = timed(
            lambda _: subprocess.check_output(command, input=increments, text=True), calls
        )
    means, _, seconds = np.array([line.split() for line in lines], float).T
    return means[0], float(np.median(seconds)), building + first


# steps, batch, learning rate, iterations, width, layers
DEEP_BSDE = {"hjb-100": (10, 128, 5e-4, 400, 32, 3), "allen-cahn-100": (30, 256, 2e-4, 200, 8, 1)}


def deep_bsde(name: str, seeds: int, iterations: int) -> Timing:
    """deep-fbsde-nn's StepwiseSolver. The learning rate halves after each of the last eighths of training."""
    import torch
    from deep_fbsde_nn.equations import AllenCahnEquation, HJBEquation
    from deep_fbsde_nn.solvers import SolverConfig, StepwiseSolver

    steps, batch, rate, _, width, layers = DEEP_BSDE[name]

    def train(seed: int) -> float:
        torch.manual_seed(seed)
        equation = (HJBEquation if name == "hjb-100" else AllenCahnEquation)(dimension=100)
        config = SolverConfig(batch_size=batch, num_timesteps=steps, learning_rate=rate, use_mlmc=False)
        with contextlib.redirect_stdout(io.StringIO()):
            solver = StepwiseSolver(equation, config, device="cpu", hidden_dim=width, num_layers=layers)
            for eighth in range(8):
                solver.train(iterations // 8)
                solver.optimizer.param_groups[0]["lr"] = rate * 0.5 ** max(eighth - 3, 0)
        return solver.predict().item()

    return timed(train, seeds)


def _down_and_out() -> tuple[Any, Any]:
    k = 0.5 / (183 / 365)  # half a year is no whole number of days: change the unit of time
    contract = Contract(True, 100.0, 90.0, 95.0, np.inf, 3.0, 0.08 * k, 0.04 * k, 0.25 * k**0.5, 183)
    return quantlib_option(contract)


def quantlib_grid(steps: int, points: int, repeats: int) -> Timing:
    """FdBlackScholesBarrierEngine on `down-and-out`. Damping steps only add to its error there."""
    import QuantLib as ql

    option, process = _down_and_out()

    def price(_: int) -> float:
        option.setPricingEngine(ql.FdBlackScholesBarrierEngine(process, steps, points, 0))
        return option.NPV()

    return timed(price, repeats)


def quantlib_monte_carlo(steps: int, samples: int, repeats: int) -> Timing:
    """MCBarrierEngine on `down-and-out`, with Sobol points, which beat its pseudo-random ones.

    The points and the uniforms of its bridge ignore the seed, so each repeat has one step more.
    """
    import QuantLib as ql

    option, process = _down_and_out()

    def price(i: int) -> float:
        settings = {"timeSteps": steps + i, "brownianBridge": True, "requiredSamples": samples, "seed": i + 1}
        option.setPricingEngine(ql.MCBarrierEngine(process, "ld", **settings))
        return option.NPV()

    return timed(price, repeats)


def quantlib_american_put(grid: tuple[int, int] | None, repeats: int) -> Timing:
    """`american-put`, by FdBlackScholesVanillaEngine on so many steps and points; or by the fixed point."""
    import QuantLib as ql

    case = load("american-put")
    p = case.problem.params
    option, process = quantlib_american(American(-1, case.x0, p["K"], p["r"], p["q"], p["sigma"], 365))

    def price(_: int) -> float:
        option.setPricingEngine(
            ql.FdBlackScholesVanillaEngine(process, *grid, 0) if grid else ql.QdFpAmericanEngine(process)
        )
        return option.NPV()

    return timed(price, repeats)


def quantlib_american_heston(grid: tuple[int, int, int], repeats: int) -> Timing:
    """FdHestonVanillaEngine on `american-heston`, with so many steps, prices and variances."""
    import QuantLib as ql

    case, today = load("american-heston"), ql.Date(2, 1, 2024)
    ql.Settings.instance().evaluationDate = today
    p, (spot, variance) = case.problem.params, case.x0.tolist()
    curves = (
        ql.YieldTermStructureHandle(ql.FlatForward(today, rate, ql.Actual360())) for rate in (p["r"], 0)
    )
    terms = variance, p["kappa"], p["theta"], p["xi"], p["rho"]
    model = ql.HestonModel(ql.HestonProcess(*curves, ql.QuoteHandle(ql.SimpleQuote(spot)), *terms))
    exercise = ql.AmericanExercise(today, today + round(360 * case.horizon))
    option = ql.VanillaOption(ql.PlainVanillaPayoff(ql.Option.Put, p["K"]), exercise)

    def price(_: int) -> float:
        option.setPricingEngine(ql.FdHestonVanillaEngine(model, *grid))
        return option.NPV()

    return timed(price, repeats)


def py_pde(dimension: int, cells: int) -> Callable[[np.ndarray], np.ndarray]:
    """u at the centre of the unit cube for du = Laplacian(u) / 8 dt + u / 2 dW, for each row of increments.

    py-pde's compiled Laplacian inside one Numba loop of Euler steps, with the noise's exact factor: its own
    solvers cannot take a given noise path. `cells` is odd, so that the centre is a node.
    """
    import numba
    import pde

    grid = pde.CartesianGrid([(0, 1)] * dimension, cells)
    laplace = grid.make_operator("laplace", bc={"value": 0}, backend="numba")
    start = np.prod(np.sin(np.pi * grid.cell_coords), axis=-1)

    @numba.njit
    def evolve(dws: np.ndarray) -> np.ndarray:
        h, values = 1 / dws.shape[1], np.empty(len(dws))
        for path, dw in enumerate(dws):
            u = start.copy()
            flat = u.ravel()
            for w in dw[::-1]:
                change, factor = laplace(u).ravel(), np.exp(w / 2 - h / 8)
                for i in range(flat.size):
                    flat[i] = (flat[i] + h / 8 * change[i]) * factor
            values[path] = flat[flat.size // 2]
        return values

    return evolve


def py_pde_allen_cahn(cells: int) -> Callable[[np.ndarray], np.ndarray]:
    """y0 of `allen-cahn-noise`, likewise, with Milstein's term, and a cubic through the nodes around x0."""
    import numba
    import pde

    grid = pde.CartesianGrid([(0, 1)], cells)
    laplace, slope = (
        grid.make_operator(n, bc={"value": 0}, backend="numba") for n in ("laplace", "gradient")
    )
    x = grid.cell_coords[:, 0]
    start, near = np.sin(np.pi * x), np.argsort(np.abs(x - 0.4))[:4]
    weights = np.linalg.solve(np.vander(x[near] - 0.4, increasing=True).T, np.eye(4)[0])

    @numba.njit(fastmath=True)
    def evolve(dws: np.ndarray) -> np.ndarray:
        h, values = 1 / dws.shape[1], np.empty(len(dws))
        for path, dw in enumerate(dws):
            u = start.copy()
            for w in dw[::-1]:
                bend, du = laplace(u), slope(u)[0]
                for i in range(len(u)):
                    g, g_y = np.sin(u[i]) / 2 + 0.15 * du[i], np.cos(u[i]) / 2
                    second = g_y * g + 0.15 * (g_y * du[i] + 0.15 * bend[i])
                    u[i] += h * (bend[i] / 8 + u[i] - u[i] ** 3) + g * w + second * (w * w - h) / 2
            values[path] = np.sum(weights * u[near])
        return values

    return evolve
