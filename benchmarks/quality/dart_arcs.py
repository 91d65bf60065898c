"""DART on short arcs: Matthews' coefficient beside thresholded TV and DART without the outline.

python -m benchmarks dart_arcs [ARC ...]
"""

from collections.abc import Iterator

import numpy as np
from skimage.filters import threshold_otsu

from benchmarks.common import disc, opened, real_data
from benchmarks.tables import write_table
from tomosr.geometry import Grid, Scan
from tomosr.recon.dart.reconstruction import DART
from tomosr.recon.tv.reconstruction import TV
from tomosr.simulate.phantoms.pierced_disc import PiercedDisc

SEEDS = (21, 22, 23)
FIRST_VIEWS = {"ta": 40, "tb": 200, "tc": 330, "td": 500}


def simulated(arc: int) -> Iterator[tuple[Scan, Grid, np.ndarray]]:
    for seed in SEEDS:
        simulation = PiercedDisc(seed=seed, arc=arc).simulate()
        truth = simulation.volumes["truth"]
        yield simulation.scans["scan"], truth.grid, truth.load() > 0


def real(arc: int) -> Iterator[tuple[Scan, Grid, np.ndarray]]:
    """The Helsinki challenge's discs, on its own grid."""
    for name, first in FIRST_VIEWS.items():
        file = real_data() / f"fan_htc2022/{name}.npz"
        scan = opened(disc(name), views=[first, first + 2 * arc + 1])
        yield scan, Grid((1, 512, 512), 0.148322), np.load(file)["segmentation"][None, ::-1] > 0


def matthews(found: np.ndarray, wanted: np.ndarray) -> float:
    return float(np.corrcoef(found.ravel(), wanted.ravel())[0, 1])


def thresholded_tv(scan: Scan, grid: Grid) -> np.ndarray:
    values = TV()(scan, grid).load()
    return values > threshold_otsu(values.ravel())


METHODS = {
    "DART": lambda scan, grid: DART(materials=2)(scan, grid).labels,
    "`recon.outline=false`": lambda scan, grid: DART(outline=False)(scan, grid).labels,
    "TV, thresholded": thresholded_tv,
}


def main(names: list[str]) -> None:
    rows = []
    for arc in map(int, names or (90, 60, 30)):
        for discs in (simulated, real):
            row, cases = {"Arc": str(arc), "Discs": discs.__name__}, list(discs(arc))
            for name, method in METHODS.items():
                scores = [matthews(method(scan, grid), truth) for scan, grid, truth in cases]
                row[name] = f"{np.mean(scores):.3f} ({min(scores):.3f})"
            rows.append(row)
    write_table("dart-arcs", rows, keys=2)
