"""Every method for few views on the same scans: `python -m benchmarks methods [SCAN [METHOD ...]]`.

Each seed trains afresh; the discs and the heads also change with it. Errors are mean squares, and
times are CPU seconds on one thread. All the scans take about an hour. Naming learned methods,
as the table does, runs only those beside the classical ones.
"""

import sys
from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
import torch

from benchmarks.common import SEEDS, cpu_timed, fitted
from benchmarks.datasets.few_views import CASES, LABELS, Case
from benchmarks.tables import RESULTS, spread, write_headline, write_table
from tomosr import data, models
from tomosr.evaluation.classical import SIGMAS, blurred
from tomosr.geometry import Scan, Volume
from tomosr.recon.base import build_reconstruction
from tomosr.recon.fdk import FDKReconstruction
from tomosr.recon.learned.reconstruction import Learned
from tomosr.recon.tv.reconstruction import TV
from tomosr.recon.tv.weight import search_weight
from tomosr.recon.views.interpolation import interpolate_views

BLURRED_TV = "TV, best weight and blur"
HANN, BEST_TV, NOISE = "FDK, Hann", "TV, best weight", "the reference's own noise"
RIVALS = {BEST_TV: "TV", BLURRED_TV: "TV, blurred"}  # in short
FDKS = [FDKReconstruction(filter=name) for name in ("ram-lak", "hann")]
CLASSICAL = {
    HANN: {"filter": "hann"},
    "CGLS": {"name": "cgls"},
    "ART": {"name": "art"},
    "SIRT": {"name": "sirt"},
    "DART": {"name": "dart"},
    "TV, `weight=auto`": {"name": "tv"},
}
PATCHES = partial(data.PostprocessDataModule, batch_size=2, steps_per_epoch=800)
TV_TARGETS = "`postprocess recon=tv`, TV as target"


def with_tv_targets(scans: list[Scan], **keys: Any) -> Any:
    grid = scans[0].geometry.default_grid()
    target = Volume.from_array(TV()(scans[0], grid).load(), grid)
    return PATCHES(scans, [target], recon=TV(), **keys)


# name: the module, its data, and its steps for one slice and for a volume
LEARNED: dict[str, tuple[Any, Callable[..., Any], int, int]] = {
    "`nnfdk`": (models.NNFDKModule, data.NNFDKDataModule, 300, 300),
    "`postprocess`": (models.PostprocessModule, PATCHES, 6400, 6400),
    "`postprocess recon=tv`": (models.PostprocessModule, partial(PATCHES, recon=TV()), 8000, 8000),
    TV_TARGETS: (models.PostprocessModule, with_tv_targets, 8000, 8000),
    "`udnn`": (models.UDNNModule, partial(data.UDNNDataModule, factor=4), 2400, 2400),
    "`trajectory`": (models.TrajectoryModule, data.TrajectoryDataModule, 1800, 900),
    "`noise2inverse`": (
        models.Noise2InverseModule,
        partial(data.Noise2InverseDataModule, batch_size=2),
        1600,
        1600,
    ),
}
PRETRAINED = "`recon=learned`"
USUAL = [*(name for name in LEARNED if name != TV_TARGETS), PRETRAINED]
METHODS = {
    "discs": USUAL,
    "cylinder": USUAL,
    "discs45": ["`udnn`", "`trajectory`"],  # which are meant for smaller steps than 16 degrees
    "head": USUAL,
    "heads": [*LEARNED, PRETRAINED],  # only a truth can show which target is the better
}
# scan: its rows of the README's table, as the method's name there and here
HEADLINES = {
    "discs": {"Network after TV": "`postprocess recon=tv`", "NN-FDK": "`nnfdk`"},
    "cylinder": {
        "Network after TV": "`postprocess recon=tv`",
        "NN-FDK": "`nnfdk`",
        "Trajectory": "`trajectory`",
    },
    "discs45": {"UDNN": "`udnn`"},
}


class Result(NamedTuple):
    volume: np.ndarray
    applying: float
    training: float = 0.0


def best_fdk(case: Case, densify: Callable[[Any], Any]) -> Result:
    """Of a scan with its gaps filled, by whichever filter suits the test."""
    filling, dense = cpu_timed(lambda: densify(case.sparse).loaded())
    tried = [cpu_timed(lambda fdk=fdk: fdk(dense, case.grid).load()) for fdk in FDKS]
    seconds, volume = min(tried, key=lambda each: case.error(each[1]))
    return Result(volume, filling + seconds)


@cache
def classical(case: Case) -> dict[str, Result]:
    results, reports = {}, {}

    def solve(keys: dict[str, Any]) -> Result:
        def work() -> np.ndarray:
            volume = build_reconstruction(keys)(case.sparse, case.grid)
            reports.update(volume.report)
            return volume.load()

        return Result(*cpu_timed(work)[::-1])

    for name, keys in CLASSICAL.items():
        results[name] = solve(keys)
    tried = cache(lambda weight: solve({"name": "tv", "weight": weight}))
    weights = (
        reports["weight"],
        search_weight(lambda w: case.error(tried(w).volume), reports["weight"]),
    )
    results[BEST_TV] = min(map(tried, weights), key=lambda each: case.error(each.volume))
    # FDK's reference is softer than TV, which a network learns at once; so TV may be blurred too.
    blurs = (
        each._replace(volume=blurred(each.volume, sigma))
        for each in map(tried, [*weights, weights[1] / 2])
        for sigma in SIGMAS
    )
    results[BLURRED_TV] = min(blurs, key=lambda each: case.error(each.volume))
    directional = partial(interpolate_views, factor=8, method="directional")
    return results | {"directional interpolation": best_fdk(case, directional)}


def learned(name: str, case: Case, seed: int) -> Result:
    if name == PRETRAINED:
        return Result(*cpu_timed(lambda: Learned()(case.sparse, case.grid).load())[::-1])
    module, datamodule, *steps = LEARNED[name]
    sources = {"scans": [case.dense], "every": case.every}
    if module is models.Noise2InverseModule:  # it learns from the scan that it cleans
        sources = {"scans": [case.sparse]}
    count = steps[not case.sparse.geometry.is_2d]
    training, model = cpu_timed(lambda: fitted(module, datamodule(**sources, seed=seed), count))
    if hasattr(model, "upsample"):
        return best_fdk(case, model.upsample)._replace(training=training)
    seconds, volume = cpu_timed(lambda: model.predict(case.sparse, case.grid).numpy())
    return Result(volume, seconds, training)


def write_held_out(scan: str, cases: list[Case], runs: list[dict], plain: dict) -> None:
    pairs = list(zip(cases, runs, strict=True))
    errors = {
        name: np.array([case.held_out_error(run[name].volume) for case, run in pairs])
        for name in runs[0]
    }
    rows = []
    for name in sorted(errors, key=lambda name: -np.mean(errors[name] / errors[BEST_TV])):
        row = {"Scan": LABELS[scan], "Method": name}
        row["Plain MSE over TV's"] = spread(plain[name] / plain[BEST_TV])
        rows.append(row | {"Held-out error over TV's": spread(errors[name] / errors[BEST_TV])})
    write_table("methods-held-out", rows, keys=2)


def compare(scan: str, names: Sequence[str]) -> None:
    seeds = SEEDS[:1] if scan == "head" else SEEDS
    cases = [CASES[scan](seed) for seed in seeds]
    runs = [
        classical(case) | {name: learned(name, case, seed) for name in names}
        for seed, case in zip(seeds, cases, strict=True)
    ]
    errors = {
        name: np.array(
            [case.error(run[name].volume) for case, run in zip(cases, runs, strict=True)]
        )
        for name in runs[0]
    }
    if cases[0].noise:
        errors[NOISE] = np.array([case.noise for case in cases])
    rows = []
    for name in sorted(errors, key=lambda name: -np.mean(errors[name] / errors[HANN])):
        row = {"Scan": LABELS[scan], "Method": name}
        row["Error over FDK's"] = spread(errors[name] / errors[HANN])
        row["Over TV's at its best weight"] = spread(errors[name] / errors[BEST_TV])
        if name != NOISE:
            row["Applying, s"] = float(np.median([run[name].applying for run in runs]))
            # Later seeds of one scan find their inputs in the cache.
            row["Training, s"] = round(max(run[name].training for run in runs)) or ""
        rows.append(row)
    write_table("methods", rows, keys=2)
    if cases[0].held_out:
        write_held_out(scan, cases, runs, errors)

    rival = min(classical(cases[0]), key=lambda name: errors[name].mean())
    for title, name in HEADLINES.get(scan, {}).items():
        if name in names:
            ratios = errors[name] / errors[rival]
            write_headline(title, LABELS[scan], "one dense scan", RIVALS.get(rival, rival), ratios)
    kept = RESULTS / f"methods-{scan}.npz"  # for the manual's pictures
    volumes = dict(np.load(kept)) if kept.exists() else {}
    volumes |= {name: each.volume for name, each in runs[0].items()}
    np.savez(kept, **volumes | {"reference": cases[0].reference})


def main(words: list[str]) -> None:
    torch.set_num_threads(1)
    scans, names = words[:1], words[1:]
    if set(scans) - set(CASES) or set(names) - {*LEARNED, PRETRAINED}:
        sys.exit(f"Choose a scan from {list(CASES)}, and methods from {[*LEARNED, PRETRAINED]}.")
    for each in scans or CASES:
        compare(each, names or METHODS[each])
