"""The long sweeps of the tests: further cases of the kinds that CI tests. Arguments go to pytest."""

import subprocess
import sys

from joblib import cpu_count

from experiments.report import ROOT


def main(argv: list[str]) -> int:
    return subprocess.call(
        [sys.executable, "-m", "pytest", "-m", "sweep", f"-n{cpu_count()}", *argv], cwd=ROOT
    )
