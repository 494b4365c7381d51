import jax
import psutil
import pytest

import jaxbdsde as bd
from jaxbdsde.jax_tools import compilation
from jaxbdsde.jax_tools.machine import is_short_of_mappings, usable_memory
from tests.common import KEY, heat, tiers

MB = 2**20


@pytest.mark.parametrize(
    ("own", "files", "memory"),
    [
        ("0::/", {"memory.max": 300 * MB}, 300 * MB),
        (  # Slurm limits the job, and not its task.
            "0::/slurm/job_7/step_0",
            {"slurm/job_7/step_0/memory.max": "max", "slurm/job_7/memory.max": 200 * MB},
            200 * MB,
        ),
        (  # The first version, in a container that has its own group at the top.
            "4:memory:/docker/abc\n2:cpu,cpuacct:/docker/abc\n1:name=systemd:/",
            {"memory/memory.limit_in_bytes": 100 * MB},
            100 * MB,
        ),
        ("2:cpu:/\n4:memory:/", {"memory/memory.limit_in_bytes": 2**63 - 4096}, None),
        ("nonsense", {"memory.max": ""}, None),
    ],
)
def test_cgroups_limit_the_memory(tmp_path, own, files, memory):
    for name, text in [("proc/self/cgroup", own), *((f"sys/fs/cgroup/{k}", v) for k, v in files.items())]:
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    assert usable_memory(tmp_path) == (memory or psutil.virtual_memory().total)


def test_a_job_beyond_the_limit_is_refused(monkeypatch):
    monkeypatch.setattr("jaxbdsde.runtime.planning.usable_memory", lambda: 100 * MB)
    with pytest.raises(ValueError, match=r"0\.0684 GB are there"):
        bd.solve(heat(), 0.5, key=KEY, method=bd.GalerkinMilstein(bd.Splines(3000)))


def test_mappings_are_counted_against_their_limit(tmp_path):
    assert not is_short_of_mappings(tmp_path)
    for name, text in {"proc/sys/vm/max_map_count": "100\n", "proc/self/maps": "one\n" * 60}.items():
        (tmp_path / name).parent.mkdir(parents=True)
        (tmp_path / name).write_text(text)
    assert not is_short_of_mappings(tmp_path)
    (tmp_path / "proc/self/maps").write_text("one\n" * 80)
    assert is_short_of_mappings(tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("transform", "method", "steps"),
    tiers(
        [
            (lambda f: f, None, 13),
            (jax.jit, None, 14),
            (jax.grad, None, 15),
            (lambda f: f, bd.MatoussiSabbagh(), 13),
        ],
        slow=[0],
    ),
)
def test_old_solvers_make_room_for_a_new_one(monkeypatch, compilations, transform, method, steps):
    def new(x0):
        problem = heat(terminal=lambda x, p: x * (1 - x) ** 5)
        return bd.solve(problem, x0, key=KEY, steps=steps, method=method).y0

    first = bd.solve(heat(), 0.5, key=KEY, steps=12).y0
    with monkeypatch.context() as patch:
        patch.setattr(compilation, "is_short_of_mappings", lambda: True)
        found = transform(new)(0.5)
    compilations.clear()
    assert bd.solve(heat(), 0.5, key=KEY, steps=12).y0 == first and compilations
    assert found == transform(new)(0.5)
