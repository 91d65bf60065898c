"""Overrides that make each experiment train in a moment, and ways to run the commands."""

import json
import os
import socket
import subprocess
import sys

import torch

from tomosr.cli.main import run

TINY = {
    "roi": "phantom.size=32 phantom.zoom=2 phantom.views=32 model.width=8 model.depth=1",
    "nnfdk": "phantom.size=16 phantom.views=12 data.phantoms=1 data.voxels=500 model.starts=2",
    "postprocess": "phantom.size=16 phantom.views=12 data.phantoms=1 model.depth=2",
    "noise2inverse": "phantom.size=16 phantom.views=24 model.depth=2",
    "udnn": "phantom.size=24 phantom.rows=4 phantom.views=65 data.views=8 model.widths=[4,4]",
    "trajectory": "phantom.size=24 phantom.rows=12 phantom.views=32 model.width=2 model.levels=2",
}
# `prior` has no phantom, and a resumed run of it is not exact, so it has tests of its own.
WITH_PRIOR = TINY | {"prior": "model.width=4 data.validation_scans=1"}


def tiny(experiment, *overrides):
    return ["train", f"experiment={experiment}", *WITH_PRIOR[experiment].split(), *overrides]


def train(experiment, folder, *overrides):
    run(tiny(experiment, f"output={folder}", *overrides))
    return json.loads((folder / "metrics.json").read_text())


def weights(path):
    return torch.load(path, weights_only=True)["state_dict"]


def start(arguments, **environment):
    """The command as a program of its own."""
    return subprocess.Popen(
        [sys.executable, "-m", "tomosr", *map(str, arguments)],
        env=os.environ | {key: str(value) for key, value in environment.items()},
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )


def run_as_two_ranks(arguments, launcher):
    """Two processes on loopback, in the environment that torchrun or srun would give them."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    shared = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": port, "OMP_NUM_THREADS": 1}
    shared["GLOO_SOCKET_IFNAME"] = socket.if_nameindex()[0][1]
    places = {
        "torchrun": lambda rank: {"RANK": rank, "LOCAL_RANK": rank, "WORLD_SIZE": 2},
        "srun": lambda rank: {"SLURM_PROCID": rank, "SLURM_LOCALID": rank, "SLURM_NTASKS": 2},
    }
    ranks = [start(arguments, **shared, **places[launcher](rank)) for rank in range(2)]
    try:
        outputs = [each.communicate(timeout=200) for each in ranks]
    finally:
        for each in ranks:
            each.kill()
    assert [each.returncode for each in ranks] == [0, 0], outputs
    return outputs
