"""The command as real processes: signals, the cache, and two of them on loopback."""

import contextlib
import json
import os
import re
import shutil
import signal
import socket
import subprocess
import sys
import time

import numpy as np
import pytest

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs signals and Linux's cache folder")

# With STOP="SIGINT at 2", this signals its own process when point 2 is to be solved, and then stays busy.
# Each point is built once to be checked, and once more to be solved.
PROBLEM = """\
import os, signal, threading
import jaxbdsde as bd

checked = set()

def build(p):
    print("chatter")
    name, _, point = os.getenv("STOP", "").partition(" at ")
    if p["a"] in checked and point == f"{p['a']:g}":
        os.kill(os.getpid(), getattr(signal, name))
        threading.Event().wait()
    checked.add(p["a"])
    return bd.Problem(horizon=1.0, diffusion=lambda t, x, p: 1.0, terminal=lambda x, p: p["a"] * x, params=p)
"""
CONFIG = """\
problem = {python = "model.py:build", x0 = 2.0}
solver = {method = "matoussi-sabbagh", cells = 4, steps = 2, paths = 256, runs = 16}
sweep = {"params.a" = [1, 2, 3]}
"""
COMMAND = [sys.executable, "-m", "jaxbdsde", "run", "model.toml", "--json", "--out", "out", "--devices", "1"]

# Starts both processes, each in its own folder, and prints their exit codes and output.
LAUNCHER = """\
import json, os, subprocess, sys
stop, port, *command = sys.argv[1:]
command += ["--distributed", "--coordinator", f"127.0.0.1:{port}", "--processes", "2", "--timeout", "20"]
pair = [
    subprocess.Popen(
        [*command, "--process-id", rank], cwd=rank, stdout=subprocess.PIPE, text=True,
        env=os.environ | ({"STOP": "SIGKILL at 2"} if rank == stop else {}),
    )
    for rank in "01"
]
try:
    print(json.dumps([(process.communicate(timeout=150)[0], process.returncode) for process in pair]))
finally:
    for process in pair:
        process.kill()
"""


@pytest.fixture(scope="module")
def environment(tmp_path_factory):
    inherited = {name: value for name, value in os.environ.items() if not name.startswith(("JAX_", "XLA_"))}
    settings = {"JAX_PLATFORMS": "cpu", "JAX_DISABLE_MOST_OPTIMIZATIONS": "1"}
    return inherited | settings | {"XDG_CACHE_HOME": str(tmp_path_factory.mktemp("cache"))}


def prepare(folder):
    folder.mkdir(exist_ok=True)
    (folder / "model.py").write_text(PROBLEM)
    (folder / "model.toml").write_text(CONFIG)
    return folder


def call(folder, environment):
    return subprocess.run(COMMAND, cwd=folder, env=environment, capture_output=True, text=True, timeout=150)


def values(out):
    return [record["y0_runs"] for record in json.loads(out)["results"]]


@pytest.fixture(scope="module")
def undisturbed(tmp_path_factory, environment):
    result = call(prepare(tmp_path_factory.mktemp("alone")), environment)
    assert result.returncode == 0, result.stderr
    return values(result.stdout)


def test_solvers_are_kept_in_the_users_cache_folder(undisturbed, environment):
    assert any(
        name.endswith("-cache") for name in os.listdir(environment["XDG_CACHE_HOME"] + "/jaxbdsde/compiled")
    )


@pytest.mark.slow
def test_a_damaged_cache_is_mended_by_the_next_run(tmp_path, environment, undisturbed):
    environment = environment | {"XDG_CACHE_HOME": str(tmp_path / "cache")}
    call(prepare(tmp_path / "first"), environment)  # a copy will not do: JAX's keys depend on the folder
    entries = list(tmp_path.glob("cache/jaxbdsde/compiled/*-cache"))
    largest = max(entries, key=lambda entry: entry.stat().st_size)
    for entry in entries:
        entry.write_bytes(entry.read_bytes()[:100])
        entry.with_name(entry.name.replace("-cache", "-atime")).unlink()
    result = call(prepare(tmp_path), environment)
    assert values(result.stdout) == undisturbed and "cache" not in result.stderr
    sizes = [entry.stat().st_size for entry in tmp_path.glob("cache/jaxbdsde/compiled/*-cache")]
    assert largest.exists() and min(sizes) > 100


@pytest.mark.parametrize("platforms", ["", pytest.param("cuda", marks=pytest.mark.slow)])
def test_a_plugin_that_fails_is_quoted_with_no_traceback(tmp_path, environment, platforms):
    (tmp_path / "jax_plugins").mkdir()
    (tmp_path / "jax_plugins/broken.py").write_text("def initialize(): raise RuntimeError('no driver here')")
    more = {"PYTHONPATH": f"{tmp_path}:{environment.get('PYTHONPATH', '')}", "JAX_PLATFORMS": platforms}
    command = [*COMMAND[:4], "heat-noise", "--platform", "gpu"]
    result = subprocess.run(
        command, env=environment | more | {"CUDA_VISIBLE_DEVICES": ""}, capture_output=True, text=True
    )
    assert result.returncode == 2 and result.stderr.count("\n") == 1
    assert "The plugin is installed, but says" in result.stderr and "pip install" not in result.stderr


# One device is late for a sum over all of them. XLA's own limit is a minute.
LAGGING = """\
import argparse, time
import jax, numpy as np
from jaxbdsde.cli.system import hardware
hardware.configure(argparse.Namespace(platform="cpu", devices=2, no_cache=True))
def total():
    late = lambda i: time.sleep(63 * int(i)) or np.float32(1)
    return jax.lax.psum(jax.pure_callback(late, np.float32(0), jax.lax.axis_index("a")), "a")
mesh = jax.sharding.Mesh(np.array(jax.devices()), "a")
print(jax.jit(jax.shard_map(total, mesh=mesh, in_specs=(), out_specs=jax.P(), check_vma=False))())
"""


@pytest.mark.sweep
def test_a_command_waits_for_a_device_that_lags(environment):
    result = subprocess.run([sys.executable, "-c", LAGGING], env=environment, capture_output=True, text=True)
    assert (result.returncode, result.stdout) == (0, "2.0\n"), result.stderr


@pytest.mark.slow
def test_the_bar_shows_the_compilation_and_then_how_far_a_single_batch_is(tmp_path, environment):
    import pty

    ours, theirs = pty.openpty()
    sizes = ["sweep=", "params.a=1", "solver.paths=65536", "solver.steps=64", "solver.batch=16"]
    command = [*COMMAND, "--no-cache", *(f"--set={size}" for size in sizes)]
    with subprocess.Popen(
        command,
        cwd=prepare(tmp_path),
        env=environment | {"TERM": "xterm"},
        stdout=subprocess.DEVNULL,
        stderr=theirs,
    ):
        os.close(theirs)
        shown = b""
        with contextlib.suppress(OSError):
            while more := os.read(ours, 4096):
                shown += more
    os.close(ours)
    assert b"compiling" in shown and re.search(
        rb"solving[^\r]* [1-9][0-9]?%", shown.partition(b"compiling")[2]
    )


@pytest.mark.slow
def test_after_ctrl_c_and_a_kill_the_same_command_ends_with_the_same_numbers(
    tmp_path, environment, undisturbed
):
    # A shell starts a job in the background with this signal ignored, which the command would inherit.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    interrupted = call(prepare(tmp_path), environment | {"STOP": "SIGINT at 2"})
    assert interrupted.returncode == 130 and "Traceback" not in interrupted.stderr
    assert values(interrupted.stdout) == undisturbed[:1]
    assert call(tmp_path, environment | {"STOP": "SIGKILL at 3"}).returncode == -9
    assert values((tmp_path / "out/results.json").read_text()) == undisturbed[:2]
    resumed = call(tmp_path, environment)
    assert "holds 2 of 3 points" in resumed.stderr and values(resumed.stdout) == undisturbed


def two_processes(folder, environment, stop="none", command=COMMAND):
    """Gloo picks its own address, so where it can this runs in a network namespace that has only loopback."""
    for rank in "01":
        prepare(folder / rank)
    isolate = ["unshare", "--map-root-user", "--net", "sh", "-c", 'ip link set lo up && exec "$@"', "sh"]
    if not shutil.which("unshare") or subprocess.run([*isolate, "true"], capture_output=True).returncode:
        isolate = []
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = str(probe.getsockname()[1])
    direct = {name: value for name, value in environment.items() if not name.lower().endswith("_proxy")}
    launch = [*isolate, sys.executable, "-c", LAUNCHER, stop, port, *command]
    result = subprocess.run(launch, cwd=folder, env=direct, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    return json.loads(result.stdout), result.stderr


@pytest.mark.slow
def test_if_one_process_dies_the_other_stops_and_both_resume_with_the_numbers_of_one(
    tmp_path, environment, undisturbed
):
    ((_, survivor), (_, killed)), stderr = two_processes(tmp_path, environment, stop="1")
    assert killed == -9 and survivor != 0, stderr
    ((out, code), other), stderr = two_processes(tmp_path, environment)
    assert code == 0 and other == ["", 0], stderr
    assert "holds 1 of 3 points" in stderr and json.loads(out)["device"]["processes"] == 2
    np.testing.assert_allclose(values(out), undisturbed, rtol=1e-5)
    assert not (tmp_path / "1/out").exists()


@pytest.mark.slow
def test_two_hosts_go_on_with_a_mean_that_one_was_killed_in(tmp_path, environment):
    command = [*COMMAND[:4], "heat-noise-moments", *COMMAND[5:]]
    alone = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True, check=True)
    with subprocess.Popen(command, cwd=prepare(tmp_path / "0"), env=environment) as killed:
        while killed.poll() is None and not (tmp_path / "0/out/points/00001.state.json").exists():
            time.sleep(0.01)
        killed.kill()
    ((out, code), other), stderr = two_processes(tmp_path, environment, command=command)
    assert code == 0 and other == ["", 0] and "goes on from its saved samples" in stderr, stderr
    ours, known = (json.loads(text)["results"][0]["expectation"] for text in (out, alone.stdout))
    assert ours["samples"] == known["samples"]
    np.testing.assert_allclose(ours["value"], known["value"], rtol=1e-5)
