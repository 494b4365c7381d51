"""What the solver's tests share. Equal traces share a compilation, so numbers go in params."""

import math
import os
import re
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxbdsde as bd

KEY = jax.random.key(1)


def tiers(cases, quick=(), slow=()):
    """Parameters of a test. The test command runs the `quick` ones, CI the `slow` ones too, and
    `python -m experiments sweeps` the rest. A case is named by its index, or by a string in it."""

    def marks(place, values):
        names = {place, *(value for value in values if isinstance(value, str))}
        return [] if names & set(quick) else pytest.mark.slow if names & set(slow) else pytest.mark.sweep

    rows = [case if type(case) is tuple else (case,) for case in cases]
    assert {*quick, *slow} <= {*range(len(rows)), *(a for row in rows for a in row if isinstance(a, str))}
    return [pytest.param(*row, marks=marks(place, row)) for place, row in enumerate(rows)]


def noise(steps, horizon=1.0, shape=(), seed=0):
    return np.random.default_rng(seed).normal(size=(steps, *shape)) * np.sqrt(horizon / steps)


def assert_within(value, exact, stderr, *, precision, bias=0.0):
    """Within five standard errors, beyond a relative allowance `bias` for the time step.

    A standard error above the relative `precision` fails, since it would excuse any value.
    """
    size = np.max(np.abs(exact))
    assert np.all(np.asarray(stderr) <= precision * size), (
        f"stderr is {np.max(stderr) / size:.1e} of the value"
    )
    allowed = 5 * np.asarray(stderr) + bias * size
    assert np.all(np.abs(np.asarray(value) - exact) <= allowed), (value, exact, allowed)


def heat(**changes):
    """With zero data on (0, 1): u = sin(pi x) exp(-pi^2 sigma^2 T / 2)."""
    keywords = {
        "horizon": 1.0,
        "diffusion": lambda t, x, p: 0.5,
        "terminal": lambda x, p: jnp.sin(jnp.pi * x),
        "domain": bd.Box(0.0, 1.0),
    }
    return bd.Problem(**keywords | changes)


def largest_lapack_call(module):
    """The sum of n^3 over the matrices of the largest batched call in a lowered module."""
    operands = re.findall(r"custom_call @lapack_.* : \((?:tensor<f\d+>, )*tensor<((?:\d+x)+)f", module)
    shapes = [[int(n) for n in operand[:-1].split("x")] for operand in operands]
    return max((math.prod(shape) * shape[-1] for shape in shapes if math.prod(shape[:-2]) > 1), default=0)


def as_users_run_it(program, seconds, **variables):
    """Calls a function of a test module in a new process, on two cores, with none of the tests' XLA flags."""
    environment = {name: value for name, value in os.environ.items() if name != "XLA_FLAGS"}
    code = f"""
import os, runpy, warnings
if hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:2])
import jaxbdsde
warnings.simplefilter("error", jaxbdsde.SolveWarning)
runpy.run_path({program.__code__.co_filename!r})[{program.__name__!r}]()
"""
    root = Path(__file__).parent.parent
    done = subprocess.run(
        [sys.executable, "-c", code],
        cwd=root,
        env=environment | variables,
        capture_output=True,
        text=True,
        timeout=seconds,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout
