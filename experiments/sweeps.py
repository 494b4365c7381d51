"""The long sweeps of the tests: further cases of the kinds that CI tests. Arguments go to pytest.

With the extra `cuda13` installed, it also compiles every shipped config and its gradient for an H100.
"""

import importlib.util
import os
import subprocess
import sys

from joblib import cpu_count

from experiments.report import ROOT


def main(argv: list[str]) -> int:
    selections = ["sweep and not gpu"] + ["gpu and sweep"] * bool(
        importlib.util.find_spec("jax_cuda13_plugin")
    )
    command = [sys.executable, "-m", "pytest", f"-n{cpu_count()}", *argv]
    environment = os.environ | {"JAX_PLATFORMS": "cpu"}
    return max(subprocess.call([*command, "-m", marks], cwd=ROOT, env=environment) for marks in selections)
