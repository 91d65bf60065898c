"""torchrun on two nodes: network namespaces made here, joined by a cable and to nothing else."""

import json
import os
import re
import shutil
import subprocess
import sys
import time
from contextlib import suppress
from itertools import count

import numpy as np
import psutil
import pytest
import torch

from tests.stored.make import FOLDER
from tests.tiny import tiny, weights
from tomosr import read_volume
from tomosr.cli.main import run
from tomosr.training.datamodule import TrainBatches

ADDRESSES = ("10.213.0.1", "10.213.0.2")
PORTS = count(29500)
SCAN = f"input={FOLDER / 'fourshape_scan.h5'}"
TRAIN = tiny("postprocess", "trainer.max_steps=12", "data.steps_per_epoch=4", "data.patch=8")
TRAIN += ["trainer.accelerator=cpu", "backend=cpu", "model.precision=float32"]
ON_THE_CPU = {"CUDA_VISIBLE_DEVICES": "", "OMP_NUM_THREADS": "1"}

# The command, but after so many calls of a function it touches a file and then works "for hours".
STALLING = """
import pathlib, pkgutil, sys, time
from tomosr.cli.main import main

place, name, calls, mark, *arguments = sys.argv[1:]
owner, done = pkgutil.resolve_name(place), []
original = getattr(owner, name)

def stalling(*args, **kwargs):
    if len(done) == int(calls):
        pathlib.Path(mark).touch()
        time.sleep(3600)
    done.append(1)
    return original(*args, **kwargs)

setattr(owner, name, stalling)
main(arguments)
"""


def ip(*words):
    subprocess.run(["ip", *words], check=True, capture_output=True, text=True)


@pytest.fixture(scope="module")
def namespaces():
    if not shutil.which("ip"):
        pytest.skip("making network namespaces needs `ip`, from iproute2")
    made = []
    try:
        try:
            for node in range(2):
                ip("netns", "add", name := f"tomosr-test-{os.getpid()}-{node}")
                made.append(name)
            other_end = ("peer", "name", "cable", "netns", made[1])
            ip("-n", made[0], "link", "add", "name", "cable", "type", "veth", *other_end)
            for name, address in zip(made, ADDRESSES, strict=True):
                ip("-n", name, "address", "add", f"{address}/30", "dev", "cable")
                ip("-n", name, "link", "set", "dev", "cable", "up")
                ip("-n", name, "link", "set", "dev", "lo", "up")
                ip("netns", "exec", name, "true")
        except subprocess.CalledProcessError as error:
            pytest.skip(f"network namespaces cannot be made here: {error.stderr.strip()}")
        yield made
    finally:
        for name in made:
            ip("netns", "delete", name)


class Cluster:
    def __init__(self, namespaces, folder):
        self.namespaces, self.folder, self.launchers = namespaces, folder, []

    def start(self, *programs):
        """A program for each node: what follows torchrun's own options."""
        options = ["--nnodes=2", f"--master-addr={ADDRESSES[0]}", f"--master-port={next(PORTS)}"]
        env = os.environ | ON_THE_CPU | {"GLOO_SOCKET_IFNAME": "cable"}
        for node, (name, program) in enumerate(zip(self.namespaces, programs, strict=True)):
            torchrun = [sys.executable, "-m", "torch.distributed.run", f"--node-rank={node}"]
            command = ["ip", "netns", "exec", name, *torchrun, *options, *map(str, program)]
            with (self.folder / f"{node}.log").open("w") as log:
                self.launchers.append(subprocess.Popen(command, env=env, stdout=log, stderr=log))

    def run(self, *arguments):
        self.start(*[["-m", "tomosr", *arguments]] * 2)
        codes = [each.wait(600) for each in self.launchers[-2:]]
        assert codes == [0, 0], self.log(0) + self.log(1)

    def kill_midway(self, victim, arguments, stalls):
        """Kill a rank once the nodes in `stalls` have got that far. The other rank must stop."""
        script, marks = self.folder / "stalling.py", {n: self.folder / f"{n}.mark" for n in stalls}
        script.write_text(STALLING)
        starts = (
            [script, *stalls[n], marks[n]] if n in stalls else ["-m", "tomosr"] for n in (0, 1)
        )
        self.start(*([*each, *arguments] for each in starts))
        launchers, deadline = self.launchers[-2:], time.monotonic() + 600
        while not all(mark.exists() for mark in marks.values()):
            is_running = all(each.poll() is None for each in launchers)
            assert is_running and time.monotonic() < deadline, self.log(0) + self.log(1)
            time.sleep(0.1)
        (rank,) = psutil.Process(launchers[victim].pid).children()
        rank.kill()
        assert all(each.wait(60) for each in launchers)
        said = self.log(1 - victim)
        assert re.search(f"Error: Rank {victim} stopped.*resume=true", said), said
        assert "in _run_hydra" not in said  # the only traceback is torchrun's own

    def log(self, node):
        return (self.folder / f"{node}.log").read_text()

    def stop(self):
        for launcher in self.launchers:
            if launcher.poll() is None:
                for each in psutil.Process(launcher.pid).children(recursive=True):
                    with suppress(psutil.NoSuchProcess):
                        each.kill()
                launcher.kill()
                launcher.wait()


@pytest.fixture
def cluster(namespaces, tmp_path):
    cluster = Cluster(namespaces, tmp_path)
    yield cluster
    cluster.stop()


def assert_same_volume(folder):
    found, expected = (read_volume(folder / name).load() for name in ("two.h5", "one.h5"))
    assert expected.any(axis=(1, 2)).all()
    np.testing.assert_allclose(found, expected, atol=1e-4 * expected.max())


def test_predict_gives_what_one_process_does(cluster, tmp_path):
    command = ["predict", f"checkpoint={FOLDER / 'postprocess.ckpt'}", SCAN]
    run([*command, "device=cpu", "backend=cpu", f"output={tmp_path}/one.h5"])
    cluster.run(*command, f"output={tmp_path}/two.h5")
    assert_same_volume(tmp_path)


def test_a_killed_reconstruction_stops_and_resumes(cluster, tmp_path):
    command = ["reconstruct", SCAN, "backend=cpu", f"output={tmp_path}/two.h5"]
    run([*command[:-1], f"output={tmp_path}/one.h5"])
    # Rank 0 has finished its slices and waits; rank 1 is busy, and so listens to nobody.
    stalls = {
        0: ("tomosr.cli.distributed.ranks", "_barrier", 2),
        1: ("tomosr.operators.fdk:FDK", "slab", 0),
    }
    cluster.kill_midway(0, command, stalls)
    assert not (tmp_path / "two.h5").exists()
    cluster.run(*command, "resume=true")
    assert "Resuming: 8 of 8 slices are finished" in cluster.log(0)
    assert_same_volume(tmp_path)


def test_killed_training_resumes_to_the_weights_of_one_process(cluster, tmp_path, monkeypatch):
    command = [*TRAIN, f"output={tmp_path}/two"]
    cluster.kill_midway(1, command, {1: ("tomosr.training.module:BaseModule", "training_step", 6)})
    assert torch.load(tmp_path / "two/last.ckpt")["global_step"] == 4
    cluster.run(*command, "resume=true")

    def both_ranks_batches(batches, step, draw=TrainBatches.__getitem__):
        first, second = (draw(TrainBatches(batches.data, rank, 2), step) for rank in range(2))
        return {key: torch.cat([first[key], second[key]]) for key in first}

    monkeypatch.setattr(TrainBatches, "__getitem__", both_ranks_batches)
    run([*TRAIN, f"output={tmp_path}/one"])
    two, one = (weights(tmp_path / name / "last.ckpt") for name in ("two", "one"))
    torch.testing.assert_close(two, one, rtol=0, atol=1e-5)
    two, one = (json.loads((tmp_path / n / "metrics.json").read_text()) for n in ("two", "one"))
    assert two["training"]["val_loss"] == pytest.approx(one["training"]["val_loss"], rel=1e-4)
    assert two["mse_ratio"] == pytest.approx(one["mse_ratio"], rel=1e-4)
