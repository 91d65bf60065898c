"""Finding this process's place from Slurm's variables, and noticing that another rank is gone."""

import os
import socket

import numpy as np
import pytest

import tomosr
from tests.recon.test_slabs import rod
from tests.stored.make import FOLDER
from tests.tiny import run_as_two_ranks, start
from tomosr.cli.distributed.ranks import find_process_group
from tomosr.io.scans.scan_file import write_scan

JOB = {"SLURM_JOB_ID": 77, "SLURM_NTASKS": 8, "SLURM_NNODES": 2, "SLURM_NODELIST": "node[07-08]"}
FIRST = JOB | {"SLURMD_NODENAME": "node07", "SLURM_PROCID": 0, "SLURM_LOCALID": 0}


def step(number, tasks, nodes, rank=0, local_rank=0):
    sizes = {"SLURM_STEP_ID": number, "SLURM_STEP_NUM_TASKS": tasks, "SLURM_STEP_NUM_NODES": nodes}
    return FIRST | sizes | {"SLURM_PROCID": rank, "SLURM_LOCALID": local_rank}


def place(variables, monkeypatch):
    monkeypatch.setattr(os, "environ", {key: str(value) for key, value in variables.items()})
    group = find_process_group()
    return group.rank, group.world_size, group.local_rank, group.local_world_size


@pytest.mark.parametrize(
    "variables",
    [JOB, step(4294967290, 1, 1), FIRST, step(0, 1, 1)],
    ids=["salloc on the login node", "salloc on the node", "batch script", "srun -n 1"],
)
def test_a_shell_in_a_job_of_many_tasks_is_one_process(variables, monkeypatch):
    assert place(variables, monkeypatch) == (0, 1, 0, 1)


def test_srun_counts_the_tasks_of_its_step(monkeypatch):
    assert place(step(0, 8, 2, rank=5, local_rank=1), monkeypatch) == (5, 8, 1, 4)
    assert os.environ["MASTER_ADDR"] == "node07"
    port = os.environ["MASTER_PORT"]
    assert place(step(1, 2, 1, rank=1, local_rank=1), monkeypatch) == (1, 2, 1, 2)
    assert os.environ["MASTER_PORT"] != port


def test_torchrun_within_srun_has_the_last_word(monkeypatch):
    own = {"RANK": 6, "WORLD_SIZE": 8, "LOCAL_RANK": 2, "LOCAL_WORLD_SIZE": 4}
    assert place(step(0, 2, 2, rank=1) | own, monkeypatch) == (6, 8, 2, 4)


def test_two_ranks_share_the_slabs_of_an_iterative_method(tmp_path):
    write_scan(tmp_path / "rod.h5", rod(), {})
    keys = ["recon=tv", "recon.iterations=6", "memory=1.6MB", f"input={tmp_path}/rod.h5"]
    tomosr.run(["reconstruct", *keys, f"output={tmp_path}/alone.h5"])
    outputs = run_as_two_ranks(["reconstruct", *keys, f"output={tmp_path}/shared.h5"], "srun")
    assert "slabs to fit memory=" in outputs[0][1]
    alone, together = (tomosr.read_volume(tmp_path / f"{n}.h5").load() for n in ("alone", "shared"))
    np.testing.assert_allclose(together, alone, atol=1e-6 * alone.max())


def test_an_error_on_one_rank_stops_the_others(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    shared = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": port, "SLURM_NTASKS": 3}
    command = [
        "reconstruct",
        f"input={FOLDER / 'fourshape_scan.h5'}",
        f"output={tmp_path}/volume.h5",
    ]
    # The last never joins the process group, where the others would wait for it for two days.
    ranks = [start(command + ["oops=1"] * (n == 2), **shared, SLURM_PROCID=n) for n in range(3)]
    try:
        errors = [each.communicate(timeout=200)[1] for each in ranks]
    finally:
        for each in ranks:
            each.kill()
    assert [each.returncode for each in ranks] == [1, 1, 2], errors
    for error, wanted in zip(errors, ["Rank 2 stopped", "Rank 0 stopped", "oops"], strict=True):
        assert wanted in error
        assert "Traceback" not in error
