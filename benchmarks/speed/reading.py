"""Reading speed against plain tifffile, and the axes of the real scans."""

import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from benchmarks.common import chosen, real_data, timed
from benchmarks.tables import write_table
from tomosr.pipeline.read import read_scan

VIEWS, SIDE, SLAB = 48, 1024, slice(480, 544)


def speed() -> list[dict[str, Any]]:
    """CPU seconds for line integrals from TIFF files that the system has cached."""
    image = np.random.default_rng(0).poisson(20000, (SIDE, SIDE)).astype(np.uint16)
    rows = []
    for compression in (None, "lzw"):
        with tempfile.TemporaryDirectory() as folder:
            paths = [Path(folder) / f"p{view}.tif" for view in range(VIEWS)]
            for path in paths:
                tifffile.imwrite(path, image, compression=compression, rowsperstrip=16)
            for name, band in (("whole", slice(None)), ("64 rows", SLAB)):
                ours, plain = _read_both(paths, band)
                case = f"{compression or 'uncompressed'}, {name}"
                rows.append(
                    {
                        "TIFF files": case,
                        "tomosr, s": ours,
                        "Peer, s": plain,
                        "Speed-up": plain / ours,
                    }
                )
    return rows


def _read_both(paths: list[Path], band: slice) -> tuple[float, float]:
    def ours_afresh() -> np.ndarray:
        """Opened each time, as a scan keeps some of what it has decoded."""
        keys: dict[str, Any] = {"beam": "parallel", "pixel": 1, "angles": {"step": 4}}
        return read_scan(paths[0].parent, white=40000, **keys).projections[:, band]

    def plain() -> np.ndarray:
        return np.stack([-np.log(tifffile.imread(p)[band] / np.float32(40000)) for p in paths])

    our_time, ours = timed(ours_afresh, clock=time.process_time)
    plain_time, theirs = timed(plain, clock=time.process_time)
    np.testing.assert_allclose(ours[::8], theirs[::8], atol=1e-6)
    return our_time, plain_time


def axes() -> list[dict[str, Any]]:
    cylinder = {"source_origin": 308.7, "source_detector": 457.7, "pixel": 0.37026}
    cylinder |= {"angles": {"step": -1}, "axis": "horizontal", "white": "auto", "roll": "auto"}
    rows = []
    for path, keys in (
        ("parallel_tooth/tooth.h5", {"pixel": 1}),
        ("cone_cylinder/projections", cylinder),
    ):
        began = time.process_time()
        geometry = read_scan(real_data() / path, center="auto", **keys).geometry
        found = {"`center`": f"{geometry.center:.2f}", "`roll`": f"{geometry.roll:.2f}"}
        rows.append({"Real scan": f"`{path}`", **found, "CPU seconds": time.process_time() - began})
    return rows


def main(names: list[str]) -> None:
    parts = {"speed": speed, "axes": axes}
    for name in chosen(names, parts):
        write_table(f"reading-{name}", parts[name]())
