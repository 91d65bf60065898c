"""The experiments of van Aarle et al., and DART on real discs: `python -m benchmarks dart [ROW]`.

The paper's columns use the true grey levels and no correction, as it does. `defaults` is DART with
nothing set but `upsample` and `materials`.
"""

import logging
import time
from functools import cache, partial
from unittest.mock import patch

import numpy as np
from skimage.filters import threshold_otsu

from benchmarks.common import DISCS, SEEDS, chosen, timed
from benchmarks.datasets.dart_data import bone, disc
from benchmarks.peers.dart_astra import AstraCpuProjector
from benchmarks.tables import write_headline, write_table
from tomosr.metrics.rnmp import enlarged, rnmp
from tomosr.recon.dart.reconstruction import DART
from tomosr.recon.tv.reconstruction import TV
from tomosr.recon.tv.weight import first_weight, search_weight
from tomosr.simulate.phantoms.rings import Rings
from tomosr.simulate.phantoms.thin_foam import ThinFoam

TEXTBOOK = {"soft_iterations": 0, "random": 0.1, "smoothing": 0.2}
LONG = {"steps": 100, "random": 0.01}  # for scans without noise
BONE_SLICES = (25, 65, 105, 145, 185)


def run(scan, **keys):
    dart = DART(**keys)
    return dart(scan, dart.default_grid(scan))


def as_in_paper(scan, truth, **keys):
    return run(scan, levels=truth.report["levels"], correction=False, **keys)


def simulated(phantom):
    simulation = phantom.simulate()
    return simulation.scans["scan"], simulation.volumes["truth"]


def level_error(result, truth):
    return np.abs(np.divide(result.report["levels"][1:], truth.report["levels"][1:]) - 1).max()


def coarse_baseline(cases, **keys):
    """Thresholded SIRT at a = 1, with whichever number of steps suits it best."""
    return min(
        np.mean(
            [
                rnmp(
                    run(scan, upsample=1, iterations=0, start_steps=n, **keys).labels, truth.labels
                )
                for scan, truth in cases
            ]
        )
        for n in (25, 50, 100, 200)
    )


def thresholded_tv(scan, truth, a):
    """Labels on DART's grid. The weight and the threshold are those that suit the truth best."""
    grid, wanted = DART(upsample=a).default_grid(scan), truth.labels == truth.labels.max()

    @cache
    def labels(weight):
        values = TV(weight=weight)(scan, grid).load()
        cuts = np.linspace(0.2, 0.8, 25) * np.percentile(values, 99.5)
        return np.uint8(values > min(cuts, key=lambda cut: rnmp(values > cut, wanted)))

    found = search_weight(lambda weight: rnmp(labels(weight), wanted), first_weight(scan))
    return labels(found)


def paper_row(name, cases, a):
    def mean(**keys):
        return np.mean([rnmp(as_in_paper(*case, **keys).labels, case[1].labels) for case in cases])

    materials = len(cases[0][1].report["levels"])
    sirt = coarse_baseline(cases, materials=materials)
    row = {"Phantom": name, "a": a, "a = 1: S-SIRT, DART": f"{sirt:.3f}, {mean(upsample=1):.3f}"}
    for short, detector in (("SU", "interpolate"), ("DS", "supersample")):
        sirt, dart = (
            mean(upsample=a, detector=detector, **keys) for keys in ({"iterations": 0}, {})
        )
        row[f"{short}: S-SIRT, DART"] = f"{sirt:.3f}, {dart:.3f}"
    tv = [rnmp(thresholded_tv(*case, a), case[1].labels == materials - 1) for case in cases]
    results = [(run(scan, upsample=a, materials=materials), truth) for scan, truth in cases]
    defaults = [rnmp(result.labels, truth.labels) for result, truth in results]
    row |= {"Thresholded TV": f"{np.mean(tv):.3f}", "DART's defaults": f"{np.mean(defaults):.3f}"}
    return [row | {"Worst `auto` level, %": 100 * max(level_error(*each) for each in results)}]


def foam():
    return paper_row("foam", [simulated(ThinFoam(seed=1))], 8)


def bone_2d(materials):
    cases = [bone(slice(z, z + 1), materials, seed=z) for z in BONE_SLICES]
    return paper_row(f"bone, {materials} levels", cases, 4)


def bone_3d():
    return paper_row("bone, 3D", [bone(slice(0, 32))], 4)


def ring_errors(phantom, labels, truth):
    """Each ring's rNMP; a false positive counts against the nearest ring."""

    def count(mask):
        places = (np.array(np.nonzero(mask)) + 0.5) / phantom.refine - phantom.size / 2
        gaps = np.abs(np.hypot(*places)[:, None] - phantom.radii) - np.divide(phantom.widths, 2)
        return np.bincount(gaps.argmin(1), minlength=len(phantom.radii))

    true = truth.labels[0]
    names = [f"{width:g}" if width >= 1 else f"1/{1 / width:.0f}" for width in phantom.widths]
    errors = count(enlarged(labels[0], true.shape) != true) / count(true)
    return {name: f"{error:.2f}" for name, error in zip(names, errors, strict=True)}


def rings():
    phantom = Rings(refine=20)
    scan, truth = simulated(phantom)
    paper = partial(as_in_paper, scan, truth)
    results = {f"DART, a = {a}": paper(upsample=a) for a in (1, 4, 10)} | {
        "DART, a = 10, long": paper(upsample=10, **LONG),
        "textbook DART, a = 10": paper(upsample=10, **TEXTBOOK),
        "DART with SU, a = 10": paper(upsample=10, detector="interpolate"),
        "S-SIRT, a = 10": paper(upsample=10, iterations=0),
    }
    labels = {name: result.labels for name, result in results.items()}
    labels["thresholded TV, a = 10"] = thresholded_tv(scan, truth, 10)
    return [{"Method": name} | ring_errors(phantom, each, truth) for name, each in labels.items()]


def discs():
    """DART's seed chooses which voxels it frees."""
    cases = [disc(name) for name in DISCS]

    def errors(**keys):
        return [rnmp(run(scan, **keys).labels, truth.labels) for scan, truth in cases]

    def otsu(scan):
        values = TV()(scan, DART(upsample=8).default_grid(scan)).load()
        return values > threshold_otsu(values.ravel())

    seeds = np.array([errors(upsample=8, seed=seed) for seed in SEEDS])
    methods = {
        "S-SIRT, a = 1": errors(upsample=1, iterations=0),
        "S-SIRT": errors(upsample=8, iterations=0),
        "TV, `weight=auto` and Otsu's threshold": [rnmp(otsu(s), t.labels) for s, t in cases],
        "TV, best weight and threshold": [rnmp(thresholded_tv(*c, 8), c[1].labels) for c in cases],
        "textbook DART": errors(upsample=8, levels=[0, 0.034], correction=False, **TEXTBOOK),
        "DART": seeds.mean(0),
    }
    ratios = seeds.mean(1) / np.mean(methods["TV, best weight and threshold"])
    write_headline("DART", "discs, binned by 8", "nothing", "TV, thresholded", ratios)
    return [
        {"Method": method} | dict(zip(DISCS, found, strict=True)) | {"Mean": np.mean(found)}
        for method, found in methods.items()
    ]


def speed():
    """The defaults on one disc, and the same code on ASTRA's CPU projector, in CPU time."""
    scan, reference = disc("ta")
    work = partial(run, scan, upsample=8, backend="cpu")
    ours, result = timed(work, 2, time.process_time)
    with (
        patch("tomosr.recon.dart.reconstruction.Projector", AstraCpuProjector),
        patch("tomosr.recon.dart.levels.Projector", AstraCpuProjector),
    ):
        theirs, peer = timed(work, 1, time.process_time)
    difference = rnmp(result.labels, peer.labels)
    assert difference < 0.005, f"the two projectors' labels differ by {difference}"
    return [
        {
            "Projector": name,
            "CPU seconds": seconds,
            "Over ours": seconds / ours,
            "rNMP": rnmp(each.labels, reference.labels),
        }
        for name, seconds, each in (("tomosr", ours, result), ("ASTRA", theirs, peer))
    ]


PAPER = {
    "foam": foam,
    "bone": partial(bone_2d, 2),
    "bone_three": partial(bone_2d, 3),
    "bone_3d": bone_3d,
}
OTHERS = {"rings": rings, "discs": discs, "speed": speed}


def main(names):
    names = chosen(names, PAPER | OTHERS)
    logging.getLogger("tomosr.recon.dart.report").setLevel(logging.ERROR)  # baselines fit badly
    for name in filter(PAPER.__contains__, names):
        write_table("dart", PAPER[name]())
    for name in filter(OTHERS.__contains__, names):
        write_table(f"dart-{name}", OTHERS[name]())
