"""`python -m experiments NAME [--only PART] [--quick]`."""

import argparse
import importlib
import os
import sys

from joblib import cpu_count

STUDIES = "paper", "convergence", "accuracy", "error", "benchmark", "gpu", "accelerator", "sweeps"


def main(argv: list[str]) -> int:
    parser = argparse.ArgumentParser(
        prog="python -m experiments", epilog="NAME --help lists a study's parts."
    )
    parser.add_argument("name", choices=STUDIES)
    name = parser.parse_args(argv[:1]).name
    # One CPU device per core. Set before JAX starts, and inherited by the processes that measure memory.
    os.environ.setdefault("JAX_NUM_CPU_DEVICES", str(cpu_count()))
    return importlib.import_module(f"experiments.{name}").main(argv[1:]) or 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
