"""Several processes on one job: under torchrun or Slurm, or started here."""

import json
import logging
import math
import os
import socket
import subprocess
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from datetime import timedelta

import psutil
import torch
import torch.distributed as dist

from tomosr.cli.hydra.config import Config
from tomosr.operators.devices import claim_gpu
from tomosr.support.errors import InputError
from tomosr.support.memory import Memory, budget
from tomosr.support.ranks import SINGLE_PROCESS, ProcessGroup


def find_process_group() -> ProcessGroup:
    """This process's place, as torchrun or srun states it in the environment."""
    env = os.environ
    if _under_srun():
        _set_torchrun_variables()
    if "WORLD_SIZE" not in env or "RANK" not in env:
        return SINGLE_PROCESS
    rank, size = int(env["RANK"]), int(env["WORLD_SIZE"])
    if rank:
        logging.getLogger("tomosr").setLevel(logging.ERROR)  # or all is said once for each rank
    return ProcessGroup(
        rank, size, int(env.get("LOCAL_RANK", rank)), int(env.get("LOCAL_WORLD_SIZE", size))
    )


def _under_srun() -> bool:
    env = os.environ
    in_batch_script = "SLURMD_NODENAME" in env and "SLURM_STEP_ID" not in env  # only one process
    several = _slurm_tasks() > 1 and "SLURM_PROCID" in env
    return several and not in_batch_script and "RANK" not in env


def _slurm_tasks() -> int:
    """The number of tasks in this Slurm step, which may be fewer than the job's.

    The shell that `salloc -n 4` opens is a step of one, in a job of four.
    """
    return int(os.environ.get("SLURM_STEP_NUM_TASKS") or os.environ.get("SLURM_NTASKS") or 1)


def _set_torchrun_variables() -> None:
    """Set torchrun's environment variables from Slurm's, so that other code reads only those."""
    from pytorch_lightning.plugins.environments import SLURMEnvironment

    env = os.environ
    rank, size = env["SLURM_PROCID"], _slurm_tasks()
    n_nodes = int(env.get("SLURM_STEP_NUM_NODES") or env.get("SLURM_NNODES") or 1)
    nodes = env.get("SLURM_STEP_NODELIST") or env.get("SLURM_NODELIST", "127.0.0.1")
    env.setdefault("MASTER_ADDR", SLURMEnvironment.resolve_root_node_address(nodes))
    # Jobs, and the steps of one job, may run side by side on a node.
    job, step = (int(env.get(f"SLURM_{name}_ID", 0)) for name in ("JOB", "STEP"))
    env.setdefault("MASTER_PORT", str(15000 + (job + 997 * step) % 10000))
    env.update(
        RANK=rank,
        WORLD_SIZE=str(size),
        NODE_RANK=env.get("SLURM_NODEID", "0"),
        LOCAL_RANK=env.get("SLURM_LOCALID", rank),
        LOCAL_WORLD_SIZE=str(math.ceil(size / n_nodes)),
    )


def memory_share(memory: Memory, group: ProcessGroup) -> Memory:
    """This rank's budget: its share of the machine's default, or all of a stated `memory=`."""
    if memory is None and group.local_world_size > 1:
        return budget() // group.local_world_size
    return memory


@contextmanager
def connected_process_group() -> Iterator[ProcessGroup]:
    """The group, connected so that its members can wait for one another."""
    group = find_process_group()
    claim_gpu(None)  # an earlier command in this process may have chosen one
    if group.world_size == 1:
        yield group
        return
    dist.init_process_group(
        "gloo", rank=group.rank, world_size=group.world_size, timeout=timedelta(days=2)
    )
    try:
        yield replace(group, barrier=_barrier)
    finally:
        dist.destroy_process_group()


def _barrier() -> None:
    try:
        dist.barrier()
    except RuntimeError as error:
        raise ConnectionError("Another rank stopped; its message says why") from error


def run_on_ranks(module: str, config: Config, count: int) -> None:
    """Run `python -m module` as `count` ranks on this machine; each calls `config_from_parent`.

    Lightning's `ddp` would repeat the command line, and so start a whole sweep again in every
    rank; its `ddp_spawn` would pickle all the training data.
    """
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    shared = {
        "MASTER_ADDR": "127.0.0.1",
        "MASTER_PORT": port,
        "WORLD_SIZE": count,
        "LOCAL_WORLD_SIZE": count,
        "OMP_NUM_THREADS": max(1, torch.get_num_threads() // count),
        "PYTHONPATH": os.pathsep.join(sys.path),
    }
    if sys.platform == "win32":
        shared["USE_LIBUV"] = 0  # torch is built without it there
    else:
        shared["GLOO_SOCKET_IFNAME"] = socket.if_nameindex()[0][1]  # loopback
    ranks = []
    try:
        for rank in range(count):
            own = shared | {"RANK": rank, "LOCAL_RANK": rank}
            env = os.environ | {key: str(value) for key, value in own.items()}
            process = subprocess.Popen(
                [sys.executable, "-m", module], stdin=subprocess.PIPE, env=env
            )
            ranks.append(process)
        for process in ranks:
            assert process.stdin
            process.stdin.write(json.dumps([os.getpid(), config]).encode() + b"\n")
            process.stdin.flush()
        while None in (codes := [each.poll() for each in ranks]) and not any(codes):
            time.sleep(0.1)
        if any(codes):
            raise InputError("Training stopped, as one of its processes did; see above.")
    finally:
        for process in ranks:
            process.kill()
            process.communicate()


def config_from_parent() -> Config:
    """The config that `run_on_ranks` sent. From now on this process ends if its parent does."""
    parent_id, config = json.loads(sys.stdin.readline())

    def leave_with_parent() -> None:
        # Not by waiting for stdin to close: on Windows a pending read blocks imports.
        with suppress(psutil.NoSuchProcess):
            parent = psutil.Process(parent_id)
            while parent.is_running() and parent.status() != psutil.STATUS_ZOMBIE:
                time.sleep(0.5)
        os._exit(1)

    threading.Thread(target=leave_with_parent, daemon=True).start()
    return config
