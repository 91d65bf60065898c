"""Adds the stored files that are missing, such as a new method's. It replaces none."""

import shutil
import tempfile
from contextlib import chdir
from pathlib import Path

import numpy as np

import tomosr
from tests.tiny import WITH_PRIOR
from tomosr.geometry import Volume
from tomosr.io.scans.scan_file import write_scan
from tomosr.io.volumes.encoding import Encoding
from tomosr.io.volumes.write import write_volume
from tomosr.recon.learned.reconstruction import Learned
from tomosr.recon.learned.weights import SHIPPED

FOLDER = Path(__file__).parent / "v1"
WHOLE_NUMBERS = FOLDER.with_name("v2")  # only such volumes have a second version
# Oldest first. All are applied to the scans in FOLDER, and new ones go in the last.
CHECKPOINTS = [FOLDER.with_name(name) for name in ("v1", "v1_second", "v2_checkpoints")]
PRIORS = FOLDER.with_name("v1_prior")

# name: the experiment, keys for another model, its phantom, and the scan it is applied to
CASES = {
    "roi_subpixel": ("roi", "", "foam", "overview"),
    "roi_a": ("roi", "model=msd model.depth=3", "foam", "overview"),
    "roi_b": ("roi", "model=unet model.width=1 data.method=b", "foam", "overview"),
    "nnfdk": ("nnfdk", "", "fourshape", "scan"),
    "postprocess": ("postprocess", "", "fourshape", "scan"),
    "noise2inverse": ("noise2inverse", "", "noisy_foam", "scan"),
    "udnn": ("udnn", "", "pin", "sparse"),
    "trajectory": ("trajectory", "", "head", "sparse"),
    "prior": ("prior", "", "head", "sparse"),
}


def sample(volume):
    """Enough of a result to tell if it changed."""
    return np.asarray(volume)[::3, ::3, ::3]


def add_method(name, experiment, keys, phantom, scan_name):
    scan_file = FOLDER / f"{phantom}_scan.h5"
    sizes = [key for key in WITH_PRIOR[experiment].split() if key.startswith("phantom.")]
    # Relative paths, as each file records the config that made it.
    with tempfile.TemporaryDirectory() as scratch, chdir(scratch):
        settings = (*keys.split(), "model.precision=float32", "trainer.max_steps=60", "output=run")
        small = WITH_PRIOR[experiment].split() if not keys else sizes
        tomosr.run(["train", f"experiment={experiment}", *small, *settings])
        shutil.copy("run/model.ckpt", CHECKPOINTS[-1] / f"{name}.ckpt")
        if not scan_file.exists():
            tomosr.run(["simulate", f"phantom={phantom}", *sizes, "output=."])
            shutil.copy(f"{scan_name}.h5", scan_file)
    result = tomosr.load(CHECKPOINTS[-1] / f"{name}.ckpt").predict(tomosr.read_scan(scan_file))
    np.save(CHECKPOINTS[-1] / f"{name}_expected.npy", sample(result))


def add_shipped_weights():
    """What each set of shipped weights gives for a stored scan."""
    scan = tomosr.read_scan(FOLDER / "head_scan.h5")
    for name in SHIPPED.keys() - {"pretrained"}:
        if not (file := PRIORS / f"{name}_expected.npy").exists():
            volume = Learned(weights=name, precision="float32")(scan, scan.geometry.default_grid())
            np.save(file, sample(volume.load()))


def add_counting_files():
    """A scan and volumes whose values count up from 0, so that they need no expected result."""
    values = np.arange(24, dtype=np.float32).reshape(2, 3, 4)
    grid = tomosr.Grid(values.shape, (0.3, 0.2, 0.1), (1, 2, 3))
    volume = Volume.from_array(values, grid, labels=(values > 9).astype(np.uint8))
    for name in ("volume.h5", "stack.tif", "pyramid.zarr", "slices"):
        if not (FOLDER / name).exists():
            write_volume(
                FOLDER / name, volume if ".h5" in name else Volume.from_array(values, grid)
            )
        if not (WHOLE_NUMBERS / name).exists():
            encoding = Encoding("uint8" if ".tif" in name else "uint16", (-2, 49))
            write_volume(WHOLE_NUMBERS / name, Volume.from_array(values, grid), encoding=encoding)
    geometry = tomosr.Geometry.circular(
        beam="cone", angles=[10, -80], n_rows=3, n_columns=4, pixel=(0.2, 0.1), source_origin=50,
        source_detector=80, center=1.25, roll=2, position=(1, 2, 3),
    )  # fmt: skip
    if not (FOLDER / "scan.h5").exists():
        write_scan(FOLDER / "scan.h5", tomosr.Scan(geometry, values), {})


if __name__ == "__main__":
    CHECKPOINTS[-1].mkdir(exist_ok=True)
    PRIORS.mkdir(exist_ok=True)
    add_counting_files()
    add_shipped_weights()
    for case, recipe in CASES.items():
        if not (CHECKPOINTS[-1] / f"{case}.ckpt").exists():
            add_method(case, *recipe)
