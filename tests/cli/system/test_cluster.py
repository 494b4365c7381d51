"""The GPUs that each process takes, in the environments that schedulers set up."""

import os
from argparse import Namespace

import pytest

from jaxbdsde.cli.system import cluster

SLURM = {
    "SLURM_JOB_ID": "7",
    "SLURM_STEP_NODELIST": "n[1-2]",
    "SLURM_STEP_NUM_NODES": "2",
    "SLURM_NODEID": "1",
}
ONE_EACH = SLURM | {"SLURM_NTASKS": "2", "SLURM_PROCID": "1", "SLURM_LOCALID": "0"}
TWO_EACH = SLURM | {
    "SLURM_NTASKS": "4",
    "SLURM_PROCID": "3",
    "SLURM_LOCALID": "1",
    "SLURM_STEP_TASKS_PER_NODE": "2(x2)",
}
FOUR_GPUS = {"CUDA_VISIBLE_DEVICES": "4,5,6,7"}


@pytest.mark.parametrize(
    ("environment", "gpus"),
    [
        (ONE_EACH | FOUR_GPUS, []),  # JAX then hides none.
        (ONE_EACH, []),
        (TWO_EACH | FOUR_GPUS, [2, 3]),
        (TWO_EACH | {"CUDA_VISIBLE_DEVICES": "0,1"}, [1]),
        (TWO_EACH | {"CUDA_VISIBLE_DEVICES": "0", "SLURM_GPUS_PER_TASK": "1"}, []),
        (TWO_EACH | {"CUDA_VISIBLE_DEVICES": "0,1", "SLURM_TRES_PER_TASK": "gres/gpu=2"}, []),
        (TWO_EACH, None),  # JAX then takes the one that has its rank.
    ],
)
def test_no_gpu_of_a_host_is_left_idle(monkeypatch, environment, gpus):
    monkeypatch.setattr(os, "environ", environment)
    args = Namespace(distributed=True, coordinator=None, processes=None, process_id=None, timeout=None)
    assert cluster.connection(args)["local_device_ids"] == gpus


def test_open_mpi_and_a_users_own_choice():
    mpi = FOUR_GPUS | {"OMPI_COMM_WORLD_LOCAL_RANK": "0", "OMPI_COMM_WORLD_LOCAL_SIZE": "2"}
    assert cluster.own_gpus(mpi) == [0, 1]
    assert cluster.own_gpus(mpi | {"JAX_LOCAL_DEVICE_IDS": "3"}) is None and cluster.own_gpus({}) is None
