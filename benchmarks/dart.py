"""The experiments of van Aarle et al., and DART on real discs: `python -m benchmarks.dart [ROW]`.

The paper's columns use the true grey levels and no correction, as it does. `defaults` is DART with
nothing set but `upsample` and `materials`.
"""

import logging
import sys
import time
from functools import cache, partial
from unittest.mock import patch

import numpy as np
from matplotlib.figure import Figure

from benchmarks.common import RESULTS, timed, write_table
from benchmarks.dart_astra import AstraCpuProjector
from benchmarks.dart_data import bone, disc
from tomosr.metrics.rnmp import enlarged, rnmp
from tomosr.recon.dart.reconstruction import DART
from tomosr.simulate.phantoms.rings import Rings
from tomosr.simulate.phantoms.thin_foam import ThinFoam

TEXTBOOK = {"soft_iterations": 0, "random": 0.1, "smoothing": 0.2}
LONG = {"steps": 100, "random": 0.01}  # for scans without noise
BONE_SLICES = (25, 65, 105, 145, 185)
RESOLVED = 0.3  # the paper's limit on a ring's rNMP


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


def paper_row(name, cases, a):
    def mean(**keys):
        return np.mean([rnmp(as_in_paper(*case, **keys).labels, case[1].labels) for case in cases])

    materials = len(cases[0][1].report["levels"])
    row = {"phantom": name, "a": a, "a = 1, S-SIRT": coarse_baseline(cases, materials=materials)}
    row["a = 1, DART"] = mean(upsample=1)
    for short, detector in (("SU", "interpolate"), ("DS", "supersample")):
        row[f"{short}, S-SIRT"] = mean(upsample=a, detector=detector, iterations=0)
        row[f"{short}, DART"] = mean(upsample=a, detector=detector)
    results = [(run(scan, upsample=a, materials=materials), truth) for scan, truth in cases]
    row["defaults"] = np.mean([rnmp(result.labels, truth.labels) for result, truth in results])
    row["DS DART / a = 1 S-SIRT"] = row["DS, DART"] / row["a = 1, S-SIRT"]
    row["worst level error, %"] = 100 * max(level_error(*each) for each in results)
    return [row]


def foam():
    return paper_row("foam", [simulated(ThinFoam(seed=1))], 8)


def bone_2d(materials):
    cases = [bone(slice(z, z + 1), materials, seed=z) for z in BONE_SLICES]
    return paper_row(f"bone, {materials} levels", cases, 4)


def bone_3d():
    return paper_row("bone, 3D", [bone(slice(0, 32))], 4)


def ring_errors(phantom, result, truth):
    """Each ring's rNMP; a false positive counts against the nearest ring."""

    def count(mask):
        places = (np.array(np.nonzero(mask)) + 0.5) / phantom.refine - phantom.size / 2
        gaps = np.abs(np.hypot(*places)[:, None] - phantom.radii) - np.divide(phantom.widths, 2)
        return np.bincount(gaps.argmin(1), minlength=len(phantom.radii))

    true = truth.labels[0]
    names = [f"{width:g}" if width >= 1 else f"1/{1 / width:.0f}" for width in phantom.widths]
    errors = count(enlarged(result.labels[0], true.shape) != true) / count(true)
    return dict(zip(names, errors, strict=True))


def rings():
    phantom = Rings(refine=20)
    scan, truth = simulated(phantom)
    paper = partial(as_in_paper, scan, truth)
    results = {f"DS DART, a = {a}": paper(upsample=a) for a in (1, 2, 4, 10)} | {
        "DS DART, a = 10, long": paper(upsample=10, **LONG),
        "defaults, a = 10": run(scan, upsample=10),
        "textbook DS DART, a = 10": paper(upsample=10, **TEXTBOOK),
        "DS S-SIRT, a = 10": paper(upsample=10, iterations=0),
        "SU DART, a = 10": paper(upsample=10, detector="interpolate"),
        "SU S-SIRT, a = 10": paper(upsample=10, detector="interpolate", iterations=0),
    }
    figure, rows = Figure((25, 10), layout="tight"), []
    for axes, (name, result) in zip(figure.subplots(2, 5).flat, results.items(), strict=True):
        levels = {"level error, %": 100 * level_error(result, truth)}
        rows.append({"method": name} | ring_errors(phantom, result, truth) | levels)
        size = result.labels.shape[1]
        part = slice(size // 2, size * 5 // 6)
        axes.imshow(result.labels[0, part, part], cmap="gray")
        axes.set(title=name, xticks=[], yticks=[])
    save(figure, "dart_rings.png")
    return rows


def is_resolved(width, count, a):
    scan, truth = simulated(Rings(size=64, views=count, widths=[width], radii=[24], refine=20))
    return rnmp(as_in_paper(scan, truth, upsample=a, **LONG).labels, truth.labels) < RESOLVED


def views():
    """The thinnest single ring that is resolved, in halvings from the last view count's."""
    counts, rows = (2, 4, 8, 16, 45), []
    figure = Figure((6, 4), layout="tight")
    axes = figure.subplots()
    for a in (1, 2, 4, 10):
        thinnest, width = {}, 4.0
        for count in counts:
            resolved = cache(partial(is_resolved, count=count, a=a))
            while width < 4 and not resolved(width):
                width *= 2
            while width > 1 / 16 and resolved(width) and resolved(width / 2):
                width /= 2
            thinnest[count] = width if resolved(width) else np.nan
        rows.append({"a": a} | {f"{count} views": width for count, width in thinnest.items()})
        axes.plot(counts, list(thinnest.values()), "o-", label=f"a = {a}")
    axes.set_yscale("log", base=2)
    axes.set(xlabel="views", ylabel="thinnest resolved wall, in pixels")
    axes.legend()
    save(figure, "dart_views.png")
    return rows


def discs():
    cases = {name: disc(name) for name in ("ta", "tb", "tc", "td")}
    methods = {
        "S-SIRT, a = 1": {"upsample": 1, "iterations": 0},
        "S-SIRT, a = 8": {"upsample": 8, "iterations": 0},
        "textbook DART": {"upsample": 8, "levels": [0, 0.034], "correction": False} | TEXTBOOK,
        "defaults": {"upsample": 8},
    }
    rows = []
    for method, keys in methods.items():
        errors = {
            name: rnmp(run(scan, **keys).labels, reference.labels)
            for name, (scan, reference) in cases.items()
        }
        rows.append({"method": method} | errors | {"mean": np.mean(list(errors.values()))})
    return rows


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
            "projector": name,
            "CPU seconds": seconds,
            "times ours": seconds / ours,
            "iterations": each.report["iterations"],
            "rNMP": rnmp(each.labels, reference.labels),
        }
        for name, seconds, each in (("tomosr", ours, result), ("ASTRA", theirs, peer))
    ]


def save(figure, name):
    RESULTS.mkdir(exist_ok=True)
    figure.savefig(RESULTS / name)


PAPER = {
    "foam": foam,
    "bone": partial(bone_2d, 2),
    "bone_three": partial(bone_2d, 3),
    "bone_3d": bone_3d,
}
OTHERS = {"rings": rings, "views": views, "discs": discs, "speed": speed}


def main(names):
    if set(names) - {*PAPER, *OTHERS}:
        sys.exit(f"Choose rows from: {', '.join(PAPER | OTHERS)}.")
    logging.getLogger("tomosr.recon.dart.report").setLevel(logging.ERROR)  # baselines fit badly
    rows = [row for name in names if name in PAPER for row in PAPER[name]()]
    if rows:
        write_table("dart", rows)
    for name in filter(OTHERS.__contains__, names):
        write_table(f"dart_{name}", OTHERS[name]())


if __name__ == "__main__":
    main(sys.argv[1:] or [*PAPER, *OTHERS])
