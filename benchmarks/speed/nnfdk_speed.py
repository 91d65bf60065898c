"""What applying NN-FDK costs beside FDK, in time and in memory. The values play no part."""

import multiprocessing
import resource
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from pathlib import Path

import numpy as np
import psutil
import torch

from benchmarks.common import timed
from benchmarks.speed.commands import PEAK, TOMOSR, output_of
from tomosr.geometry import Scan
from tomosr.io.scans.scan_file import write_scan
from tomosr.methods.nnfdk.datamodule import NNFDKInfo
from tomosr.methods.nnfdk.module import NNFDKModule
from tomosr.recon.fdk import FDKReconstruction
from tomosr.simulate.phantoms.fourshape import Fourshape
from tomosr.training.scan_profile import ScanProfile


def application_costs(size: int, views: int) -> dict[str, float]:
    """As ratios to FDK: for the computation alone, and for `predict` beside `reconstruct`."""
    jobs = [_job(learned, size, views) for learned in (False, True)]
    rounds = [[timed(job, 1, time.process_time)[0] for job in jobs] for _ in range(3)]
    plain, learned = np.min(rounds, 0).tolist()
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        growths = [pool.apply(_growth, (learned, size, views)) for learned in (False, True)]
    command_time, command_peak = _command_ratios(size, views)
    return {
        "Computation: time": learned / plain,
        "Computation: memory": growths[1] / growths[0],
        "Command: time": command_time,
        "Command: peak memory": command_peak,
    }


def _scan_and_model(size: int, views: int) -> tuple[Scan, NNFDKModule]:
    geometry = Fourshape(size=size, views=views).geometry()
    scan = Scan(geometry, np.random.default_rng(0).random(geometry.shape, np.float32))
    scaling, model = {"mean": 0, "whitening": 1, "limits": [0, 1]}, NNFDKModule()
    model.set_info(NNFDKInfo(scans=ScanProfile.of([scan]), scaling=scaling, data_range=1))
    return scan, model


def _job(learned: bool, size: int, views: int) -> Callable[[], None]:
    """Computes every slab and keeps none."""
    scan, model = _scan_and_model(size, views)
    grid, recon = scan.geometry.default_grid(), FDKReconstruction()

    def work() -> None:
        volume = model.predict_volume(scan, grid, recon) if learned else recon(scan, grid)
        for span in volume.spans():
            volume.read(*span)

    return work


def _growth(learned: bool, size: int, views: int) -> int:
    """By how many bytes a fresh process grows, with its libraries and the scan already loaded."""
    _job(learned, 16, 8)()
    work, process = _job(learned, size, views), psutil.Process()
    before = peak = process.memory_info().rss
    with ThreadPoolExecutor(1) as pool:
        running = pool.submit(work)
        while wait([running], 0.001).not_done:
            peak = max(peak, process.memory_info().rss)
        running.result()
    return peak - before


def _command_ratios(size: int, views: int) -> list[float]:
    scan, model = _scan_and_model(size, views)
    costs = []
    with tempfile.TemporaryDirectory() as folder:
        write_scan(Path(folder, "scan.h5"), scan, {})
        stored = {"state_dict": model.state_dict()}
        model.on_save_checkpoint(stored)
        torch.save(stored, Path(folder, "model.ckpt"))
        files = f"input={folder}/scan.h5", f"output={folder}/volume.h5", "overwrite=true"
        for command in (["reconstruct"], ["predict", f"checkpoint={folder}"]):
            before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
            peak = output_of(sys.executable, "-c", PEAK, *TOMOSR, *command, *files).split()[-1]
            costs.append(
                (sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before, int(peak))
            )
    return np.divide(costs[1], costs[0]).tolist()
