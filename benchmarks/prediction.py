"""`predict` beside the first release's: `python -m benchmarks.prediction [speed] [wide]`.

The default is `speed`. TOMOSR_FIRST_RELEASE names a checkout of that release. Times are CPU
seconds on one thread, for the whole command less its start-up.
It needs 1.4 GB of disk under benchmarks/results for a while.
"""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy.ndimage import gaussian_filter

from benchmarks.tables import RESULTS, write_table
from tomosr import Grid, load, read_volume
from tomosr.geometry import Volume
from tomosr.io.volumes.write import write_volume
from tomosr.networks.precision import has_bfloat16

Rows = Iterator[dict[str, Any]]
HERE = Path(__file__).parents[1]
SHAPE, WIDE, MEMORY = (32, 192, 192), (19, 200, 200), "200MB"
AVX2 = {
    "ONEDNN_MAX_CPU_ISA": "AVX2",
    "ATEN_CPU_CAPABILITY": "avx2",
    "MKL_ENABLE_INSTRUCTIONS": "AVX2",
    "NUMBA_CPU_NAME": "haswell",
    "NUMBA_CPU_FEATURES": "+avx,+avx2,+fma",
}
# Runs the command on a few voxels to load and compile, and then measures it on them all:
# once if it is slow, and else the best of a few times.
MEASURE = """
import sys, threading, time, psutil, tomosr
keys = ["predict", "overwrite=true", "device=cpu", *sys.argv[1:]]
tomosr.run([*(key for key in keys if "grid" not in key), "grid.shape=[4,8,8]"])
process, done = psutil.Process(), threading.Event()
sizes = [process.memory_info().rss]
def watch():
    while not done.wait(0.02):
        sizes.append(process.memory_info().rss)
threading.Thread(target=watch, daemon=True).start()
times = []
while sum(times) < 3.5:
    began = time.process_time()
    tomosr.run(keys)
    times.append(time.process_time() - began)
print(min(times), max(sizes) - sizes[0])
"""


def python(checkout: Path, *arguments: Any, **settings: str) -> str:
    settings |= {"PYTHONPATH": str(checkout), "OMP_NUM_THREADS": "1", "MKL_NUM_THREADS": "1"}
    command = [sys.executable, *map(str, arguments)]
    ended = subprocess.run(
        command, cwd=checkout, env=os.environ | settings, capture_output=True, text=True
    )
    if ended.returncode:
        sys.exit(ended.stderr)
    return ended.stdout


def predict(checkout: Path, folder: Path, name: str, *keys: str, **settings: str) -> list[float]:
    """The CPU seconds, and the bytes of memory that the job added."""
    files = f"input={folder / 'overview.h5'}", f"output={folder / name}.h5"
    return list(map(float, python(checkout, "-c", MEASURE, *files, *keys, **settings).split()[-2:]))


def checkpoint(folder: Path, precision: str) -> str:
    stored = torch.load(folder / "run/model.ckpt", weights_only=True)
    stored["hyper_parameters"]["precision"] = precision
    torch.save(stored, folder / f"{precision}.ckpt")
    return f"checkpoint={folder / precision}.ckpt"


def write_overview(folder: Path, shape: tuple[int, int, int], copies: int = 1) -> np.ndarray:
    """A porous rod, half as wide as the view, in noisy air. Returns where the rod is in a slice."""
    info, rng = load(folder / "run").info, np.random.default_rng(0)
    solid = gaussian_filter(rng.standard_normal(shape, np.float32), 2) > 0
    rod = np.hypot(*(np.indices(shape[1:]) - shape[1] / 2)) < shape[1] / 4
    values = gaussian_filter(np.float32(solid & rod), 0.7) + rng.normal(0, 0.02, shape)
    values = np.tile(np.float32(values * info.grey_range[1]), (1, copies, copies))
    volume = Volume.from_array(values, Grid(values.shape, info.voxel))
    write_volume(folder / "overview.h5", volume)
    return rod


def difference(folder: Path, name: str, other: str, where: Any = ...) -> float:
    """The largest in four slices from the middle, as a share of the range."""
    first, second = (read_volume(folder / f"{n}.h5").read(62, 66)[:, where] for n in (name, other))
    return float(np.abs(first - second).max() / np.ptp(second))


def speed(folder: Path, first: Path) -> Rows:
    rod = write_overview(folder, SHAPE).repeat(4, 0).repeat(4, 1)
    cases = [("float32", "as it is", {})]
    if torch.backends.cpu.get_cpu_capability() == "AVX512":
        cases.insert(0, ("float32", "held to AVX2", AVX2))
    if has_bfloat16(torch.device("cpu")):
        cases.append(("bfloat16", "as it is", {}))

    def row(work: str, beside: str, ours: float, theirs: float, error: float) -> dict[str, Any]:
        rate = {"million voxels a second": 64 * np.prod(SHAPE) / ours / 1e6}
        figures = {"ours, s": ours, "theirs, s": theirs, "speed-up": theirs / ours}
        return {"work": work, "beside": beside} | rate | figures | {"difference": error}

    for precision, cpu, settings in cases:
        key = checkpoint(folder, precision)
        theirs, _ = predict(first, folder, "theirs", key, **settings)
        ours, _ = predict(HERE, folder, "ours", key, **settings)
        error = difference(folder, "ours", "theirs")
        assert error < (1e-4 if precision == "float32" else 0.02), f"{precision}: off by {error}"
        yield row(f"{precision}, the CPU {cpu}", "the first release", ours, theirs, error)
    skipping, _ = predict(HERE, folder, "theirs", key, "skip=air")
    error = difference(folder, "theirs", "ours", rod)
    assert error < 1e-4, f"skip=air changed the sample by {error}"
    yield row("skip=air, with 80 % air", "no skip", skipping, ours, error)


def wide(folder: Path, first: Path) -> Rows:
    """Each slice is larger than the budget. The first release asks for 3 GB."""
    write_overview(folder, WIDE, copies=10)
    key = checkpoint(folder, "float32")
    seconds, added = predict(
        HERE, folder, "ours", key, f"memory={MEMORY}", "grid.shape=[4,8000,8000]"
    )
    result = read_volume(folder / "ours.h5")
    window = result.grid.box((0, 3900, 3900), (1, 4100, 4100))
    alone = load(folder / "run").predict(read_volume(folder / "overview.h5"), window)
    np.testing.assert_allclose(result.read(0, 1)[:, 3900:4100, 3900:4100], alone, atol=1e-3)
    assert added < 200e6, f"memory={MEMORY} added {added / 1e6:.0f} MB"
    yield {
        "work": f"four 8000^2 slices, memory={MEMORY}",
        "ours, s": seconds,
        "added MB": added / 1e6,
    }


def main(names: list[str]) -> None:
    known = {each.__name__: each for each in (speed, wide)}
    if set(names) - set(known) or not os.environ.get("TOMOSR_FIRST_RELEASE"):
        sys.exit(__doc__)
    first = Path(os.environ["TOMOSR_FIRST_RELEASE"]).resolve()
    RESULTS.mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory(dir=RESULTS) as name:
        folder = Path(name).resolve()
        small = "phantom.size=48", "data.register=false", "trainer.max_steps=40"
        python(first, "-m", "tomosr", "train", *small, f"output={folder / 'run'}")
        rows = [each for name in names or ["speed"] for each in known[name](folder, first)]
    write_table("prediction", rows)


if __name__ == "__main__":
    main(sys.argv[1:])
