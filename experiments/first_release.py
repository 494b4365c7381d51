"""Today's solver along paths beside that of the first release, which comes from git. A part of `benchmark`.

Run as a script, it times one config with whichever jaxbdsde comes first on the path.
"""

import json
import os
import subprocess
import sys
import tarfile
import tempfile
import time
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxbdsde as bd
from jaxbdsde.cli import load

COMMIT = "222477c"
ROOT = Path(__file__).parent.parent
SHIPPED = "hjb-100", "allen-cahn-100", "heat-noise-50", "rates-100", "box-10", "ball-20"
CONFIGS = [ROOT / "configs" / f"{name}.toml" for name in SHIPPED]
CONFIGS += sorted((ROOT / "experiments" / "hard" / "high").glob("*.toml"))


def side_by_side(report: Any) -> None:
    columns = "Rms error", "Warm (s)", "Cold (s)"
    report.table("Config", *columns, f"Rms error at {COMMIT}", "Its time / ours, warm", "Cold")
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(["git", "archive", "-o", f"{folder}/all.tar", COMMIT], cwd=ROOT, check=True)
        with tarfile.open(f"{folder}/all.tar") as archive:
            archive.extractall(folder, filter="data")
        for config in report.pick(CONFIGS, CONFIGS[:1]):
            (error, warm, cold), old = (_in(place, config, report.pick(4, 2)) for place in (ROOT, folder))
            ratios = f"{old[1] / warm:.1f}", f"{old[2] / cold:.1f}"
            report.row(
                f"`{config.stem}`", f"{error:.1e}", f"{warm:.2f}", f"{cold:.1f}", f"{old[0]:.1e}", *ratios
            )
    report.text("Each with only `steps` set, in a new process, on all the devices, for four keys.")


def _in(place: Path | str, config: Path, keys: int) -> Any:
    command = [sys.executable, "-P", "-W", "ignore", __file__, str(config), str(keys)]
    environment = os.environ | {"PYTHONPATH": str(place)}
    return json.loads(subprocess.run(command, env=environment, check=True, stdout=subprocess.PIPE).stdout)


def _measured(config: str, keys: int) -> list[float]:
    """The rms error, and the warm and cold seconds."""
    case, errors, seconds = load(config), [], []
    options = {"dw": case.dw, "steps": case.options["steps"], "devices": jax.devices()}
    for key in [jax.random.key(i) for i in range(keys)]:
        start = time.perf_counter()
        errors.append(float(bd.solve(case.problem, case.x0, key=key, **options).y0) / case.reference.y0 - 1)
        seconds.append(time.perf_counter() - start)
    return [float(np.sqrt(np.mean(np.square(errors)))), float(np.median(seconds[1:])), seconds[0]]


if __name__ == "__main__":
    print(json.dumps(_measured(sys.argv[1], int(sys.argv[2]))))
