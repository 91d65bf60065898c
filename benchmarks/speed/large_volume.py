"""`tomosr reconstruct` of a 4 GB volume within 2 GB of memory: `python -m benchmarks large_volume`.

It needs 4.3 GB of free disk space under benchmarks/results, and gives that back.
"""

import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks.tables import RESULTS, write_table
from tomosr.geometry import Geometry, LazyProjections, Scan
from tomosr.io.scans.scan_file import write_scan
from tomosr.io.volumes.read import read_volume
from tomosr.simulate.shapes import Ellipsoid, line_integrals

SIZE, VIEWS, MEMORY, LIMIT = 1024, 48, "1.5GB", 2e9
ROD = Ellipsoid((0, 3, -5), (5000, 30, 30), 0.02)


def main(names: list[str]) -> None:
    geometry = Geometry.circular(
        beam="cone",
        angles=np.arange(VIEWS) * 360 / VIEWS,
        n_rows=SIZE,
        n_columns=SIZE,
        pixel=0.2,
        source_origin=400,
        source_detector=800,
    )
    lazy = LazyProjections(
        geometry.shape, lambda views, rows: line_integrals([ROD], geometry.select(views))[:, rows]
    )
    RESULTS.mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory(dir=RESULTS) as folder:
        scan, output = Path(folder) / "scan.h5", Path(folder) / "volume.h5"
        write_scan(scan, Scan(geometry, lazy), {})
        keys = [f"input={scan}", f"output={output}", f"memory={MEMORY}", "backend=cpu"]
        command = [sys.executable, "-c", "from tomosr.cli.main import main; main()", "reconstruct"]
        began = time.perf_counter()
        subprocess.run([*command, *keys], check=True)
        seconds = time.perf_counter() - began
        volume = read_volume(output)
        cores = [volume.read(z, z + 1)[0, 400:600, 400:600].mean() for z in range(30, 1000, 61)]

    unit = 1 if sys.platform == "darwin" else 1024
    peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * unit
    error = float(np.abs(np.divide(cores, ROD.value) - 1).max())
    figures = {
        "Volume, GB": 4 * volume.grid.n_voxels / 1e9,
        "`memory=`": MEMORY,
        "Peak of the process, GB": peak / 1e9,
    }
    write_table("large-volume", [figures | {"Seconds": seconds}])
    if peak > LIMIT or not error < 0.01:
        sys.exit("The reconstruction took too much memory, or is wrong.")
