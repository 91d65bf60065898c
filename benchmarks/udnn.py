"""The tables of Bellos et al. at a reduced size: `python -m benchmarks.udnn [ROW ...]`.

A `pin` row tests on another phantom. The others train on three real discs and test on the fourth.
"""

import json
import sys
from collections.abc import Callable
from pathlib import Path

import numpy as np
import yaml

from benchmarks.common import RESULTS, real_data, train, write_table
from tomosr.geometry import Scan
from tomosr.io.scans.read import read_scan
from tomosr.methods.udnn.blurred_cubic import best_blur, blurred_cubic
from tomosr.metrics.image import image_scores, mse, psnr
from tomosr.recon.fdk import FDKReconstruction
from tomosr.recon.views.interpolation import interpolate_views
from tomosr.simulate.phantoms.pin import Pin
from tomosr.training.checkpoint import load
from tomosr.training.views.datamodule import ViewTest

EVERY = 4  # leaves 2 degrees between the views, as in the paper
DEFAULT = ["experiment=udnn", "trainer.max_steps=8000"]
FOURFOLD = ["experiment=udnn", "trainer.max_steps=4000", "data.factor=4"]
# The paper trains on whole rows for hours; its variants get narrow patches and few steps.
BRIEF = ["experiment=udnn_paper", "data.columns=64"]
BRIEF_STEPS = {"udnn_32": 3000, "udnn_sk": 600, "udnn_paper": 400, "udnn_lk": 300, "udnn_128": 120}
ROWS = {"pin": DEFAULT, "pin_4x": FOURFOLD, "discs": DEFAULT, "discs_4x": FOURFOLD} | {
    name: [*BRIEF, f"model={name}", f"trainer.max_steps={steps}"]
    for name, steps in BRIEF_STEPS.items()
}


def describe_disc(disc: str) -> Path:
    file = real_data() / "fan_htc2022" / f"{disc}.npz"
    description = {"projections": f"{file}:sinogram", "angles": f"{file}:angles_deg"}
    description |= {"values": "line_integrals", "beam": "fan", "pixel": 0.2}
    path = RESULTS / f"disc_{disc}.yaml"
    path.parent.mkdir(exist_ok=True)
    path.write_text(
        yaml.safe_dump(description | {"source_origin": 410.66, "source_detector": 553.74})
    )
    return path


def score(folder: Path, measured: Scan, reference: Scan) -> dict[str, dict[str, float]]:
    """PSNR of the new views, with a peak of 1, and of the reconstruction, by measure and method."""
    model = load(folder)
    factor, sparse = model.info.factor, measured.select(slice(None, None, EVERY))
    truth = reference.select(slice(None, None, EVERY // factor))
    trial = ViewTest(sparse, truth, range(sparse.geometry.n_views - 1), factor)
    scans = {
        "cubic": interpolate_views(sparse, factor, "cubic"),
        "blurred cubic": blurred_cubic(sparse, factor, best_blur([trial])),
        "directional": interpolate_views(sparse, factor, "directional"),
        "learned": model.upsample(sparse),
    }

    def of_new_views(scored_as: Callable) -> dict[str, float]:
        wanted = scored_as(trial.new_views(truth))
        tuned = {"blurred cubic": blurred_cubic(sparse, factor, best_blur([trial], scored_as))}
        return {
            name: psnr(mse(scored_as(trial.new_views(scan)), wanted), 1)
            for name, scan in (scans | tuned).items()
        }

    def reconstructed(scan: Scan) -> np.ndarray:
        some = scan.select(rows=slice(None, None, 10))  # the paper scores every tenth sinogram too
        return FDKReconstruction()(some, some.geometry.default_grid()).load()

    best = reconstructed(reference)
    return {
        "transmission": of_new_views(lambda views: np.exp(-views)),
        "line integrals": of_new_views(np.asarray),
        "reconstruction": {
            name: image_scores(reconstructed(scan), best)["psnr"]
            for name, scan in (scans | {"sparse": sparse}).items()
        },
    }


def main(names: list[str]) -> None:
    table = []
    for name in names or ROWS:
        if name.startswith("pin"):
            overrides, scans = [], (Pin().scan(), Pin().scan(noisy=False))
        else:
            *known, unseen = map(describe_disc, ("ta", "tb", "tc", "td"))
            overrides = [f"data.scans=[{','.join(map(str, known))}]"]
            scans = (read_scan(unseen).loaded(),) * 2
        folder = train(f"udnn/{name}", *ROWS[name], *overrides, f"data.every={EVERY}")
        seconds = json.loads((folder / "metrics.json").read_text())["training"]["cpu_seconds"]
        for measure, scores in score(folder, *scans).items():
            gain = {"over cubic": scores["learned"] - scores["cubic"], "CPU s": round(seconds)}
            table.append({"row": name, "PSNR of": measure, "sparse": ""} | scores | gain)
    write_table("udnn", table)


if __name__ == "__main__":
    main(sys.argv[1:])
