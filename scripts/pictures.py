"""The manual's pictures: `python -m scripts.pictures [NAME ...]`.

They show our phantoms, the sandstone, the cylinder and the tooth, whose terms allow it. The
methods' pictures come from what their benchmarks left in benchmarks/results.
"""

import sys
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.common import real_data
from benchmarks.quality import roi_real
from benchmarks.tables import RESULTS
from scripts import symptoms
from scripts.drawing import draw
from tomosr.recon.dart.reconstruction import DART
from tomosr.simulate.phantoms.thin_foam import ThinFoam


def left_by(benchmark: str, name: str) -> Path:
    if not (RESULTS / name).exists():
        sys.exit(f"Run `python -m benchmarks {benchmark}` first.")
    return RESULTS / name


def sandstone() -> None:
    run = left_by("roi_real sandstone-right", "roi-sandstone-right-0")
    pair = roi_real.sandstone(real_data(), RESULTS / "roi-sandstone-right-data")
    volumes = pair.plain, roi_real.predicted(run, pair), pair.reference
    titles = "overview, 6 µm", "tomosr", "second scan, 2 µm"
    panels = {title: each[len(each) // 2] for title, each in zip(titles, volumes, strict=True)}
    draw("sandstone", panels, side=2.8)


def from_benchmark(name: str, benchmark: str, titles: dict[str, str]) -> None:
    """`titles` says which of the benchmark's volumes to show, by their names there."""
    volumes = np.load(left_by(benchmark, f"{benchmark.replace(' ', '-')}.npz"))
    draw(name, {title: volumes[key][len(volumes[key]) // 2] for key, title in titles.items()})


def learned() -> None:
    volumes = np.load(left_by("learned tooth", "learned-tooth-23.npz"))
    titles = {"FDK": "FDK", "TV": "TV, best weight", "learned": "learned"} | OTHERS
    draw("learned", {title: volumes[key][0] for key, title in titles.items()})


def dart() -> None:
    simulation = replace(ThinFoam(), size=64).simulate()
    scan, truth = simulation.scans["scan"], simulation.volumes["truth"].labels
    methods = {"thresholded SIRT": DART(upsample=1, iterations=0), "DART, 8x": DART(upsample=8)}
    panels = {name: each(scan, each.default_grid(scan)).labels[0] for name, each in methods.items()}
    draw("dart", panels | {"truth": truth[0]})


FDK, TV = {"FDK, Hann": "FDK"}, {"TV, `weight=auto`": "TV"}
TRUTH, OTHERS = {"reference": "truth"}, {"reference": "FDK of the other views"}
FILLED = {"directional interpolation": "directional interpolation"}
FROM_BENCHMARKS = {
    "tv": ("methods heads", FDK | {"SIRT": "SIRT"} | TV | TRUTH),
    "postprocess": ("methods cylinder", FDK | TV | {"`postprocess recon=tv`": "network"} | OTHERS),
    "nnfdk": ("methods cylinder", FDK | {"`nnfdk`": "NN-FDK"} | TV | OTHERS),
    "udnn": ("methods heads", FDK | FILLED | {"`udnn`": "UDNN"} | TRUTH),
    "trajectory": ("methods cylinder", FDK | FILLED | {"`trajectory`": "learned views"} | OTHERS),
    "noise2inverse": (
        "noise2inverse foam",
        {"FDK": "FDK", "TV, blurred": "TV", "learned": "learned"} | TRUTH,
    ),
}
ALL = {"sandstone": sandstone, "learned": learned, "dart": dart, "symptoms": symptoms.draw_all} | {
    name: partial(from_benchmark, name, *source) for name, source in FROM_BENCHMARKS.items()
}

if __name__ == "__main__":
    if set(sys.argv[1:]) - set(ALL):
        sys.exit(f"Choose from: {', '.join(ALL)}.")
    for each in sys.argv[1:] or ALL:
        ALL[each]()
