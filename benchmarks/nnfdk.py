"""The tables of Lagerwerf et al. at 128^3: `python -m benchmarks.nnfdk [ROW ...]`.

A name selects the rows that begin with it: `sparse`, `low_dose/nnfdk/15`, `speed`, `real`, `foam`.
"""

import json
import sys
import time
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy.ndimage import gaussian_filter

from benchmarks.common import RESULTS, real_data, train, write_table
from benchmarks.nnfdk_speed import application_costs
from tomosr.geometry import Scan
from tomosr.io.scans.read import read_scan
from tomosr.metrics.image import image_scores, mse
from tomosr.metrics.tse import object_mask, tse, tse_scores
from tomosr.operators.filters import FILTERS
from tomosr.recon.base import Reconstruction
from tomosr.recon.fdk import FDKReconstruction
from tomosr.recon.sirt import SIRT
from tomosr.simulate.phantoms.defrise import Defrise
from tomosr.simulate.phantoms.fourshape import Fourshape
from tomosr.simulate.phantoms.noisy_foam import NoisyFoam
from tomosr.training.checkpoint import load

Row = dict[str, Any]

CASES = {
    "sparse": (Fourshape, {"views": 32}),
    "low_dose": (Fourshape, {"views": 360, "photons": 256}),
    "wide_cone": (Defrise, {"views": 360, "cone_angle": 29.3}),
}
SIRT_ITERATIONS = {"sparse": 200, "low_dose": 100, "wide_cone": 100}
TEST_SEEDS = range(100, 103)
# The paper trains its networks for two days on a GPU. These are small enough to learn in seconds.
LEARNED = {
    "nnfdk": "experiment=nnfdk trainer.max_steps=300",
    "msd": "experiment=postprocess trainer.max_steps=1600",
    "unet": "experiment=postprocess model=unet model.width=8 model.lr=0.003 trainer.max_steps=800",
}
HANN = FDKReconstruction(filter="hann")


@cache
def unseen(case: str) -> list[tuple[Scan, np.ndarray, np.ndarray, np.ndarray, np.ndarray]]:
    """Each test phantom's scan, Hann FDK, reference, truth and mask."""
    kind, keys = CASES[case]
    found = []
    for seed in TEST_SEEDS:
        simulation = kind(seed=seed, **keys).simulate()
        scan = simulation.scans["scan"]
        reference, truth = (simulation.volumes[name].load() for name in ("reference", "truth"))
        found.append((scan, whole(HANN, scan), reference, truth, object_mask(reference)))
    return found


def whole(recon: Reconstruction, scan: Scan) -> np.ndarray:
    return recon.cached(scan, scan.geometry.default_grid())


def scored(case: str, method: Callable[[Scan], Any]) -> Row:
    scores = []
    for scan, hann, reference, truth, mask in unseen(case):
        volume = np.asarray(method(scan))
        others = tse(hann, reference, mask), tse(volume, truth, mask), tse(hann, truth, mask)
        scores.append([*tse_scores(volume, reference, mask).values(), *others])
    error, ssim, hann_error, true_error, hann_true_error = np.mean(scores, 0).tolist()
    return {
        "TSE": error,
        "SSIM": ssim,
        "TSE / Hann's": error / hann_error,
        "the same, against the truth": true_error / hann_true_error,
    }


def metrics(folder: Path) -> dict[str, Any]:
    return json.loads((folder / "metrics.json").read_text())


def classical(case: str, recon: Reconstruction) -> Row:
    return scored(case, partial(whole, recon))


def learned(case: str, method: str, count: int) -> Row:
    kind, keys = CASES[case]
    for seed in range(count + 1):  # so that simulating does not count as training
        kind(seed=seed, **keys).simulate()
    phantom = [f"phantom={kind.__name__.lower()}", *(f"phantom.{k}={v}" for k, v in keys.items())]
    overrides = [*LEARNED[method].split(), *phantom, f"data.phantoms={count}"]
    began = time.process_time()
    folder = train(f"nnfdk/{case}-{method}-{count}", *overrides)
    seconds = round(time.process_time() - began)
    return scored(case, load(folder).predict) | {"training CPU s": seconds}


def described(name: str, **keys: Any) -> Path:
    path = RESULTS / "nnfdk" / f"{name}.yaml"
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(json.dumps(keys))
    return path


def cylinder() -> Row:
    """The test has every 8th view from the 4th, which training leaves out, and unseen slices."""
    scan = described(
        "cylinder",
        projections=str(real_data() / "cone_cylinder/projections"),
        white=51700,
        source_origin=308.7,
        source_detector=457.7,
        pixel=0.37026,
        angles={"start": 0, "step": -1},
        axis="horizontal",
        center=176.6,
        roll=-0.88,
    )
    keys = [*LEARNED["nnfdk"].split(), f"data.scans={scan}", "data.every=8"]
    result = metrics(train("nnfdk/cylinder", *keys))
    ours, hann = (result["scores"][name]["ssim_3d"] for name in ("learned", "hann_fdk"))
    return {"TSE / Hann's": result["mse_ratio"], "SSIM": ours, "Hann's SSIM": hann}


def discs(*overrides: str) -> Row:
    """Trained on one disc with 25 views, and applied to the other three."""
    geometry = {"beam": "fan", "source_origin": 410.66, "source_detector": 553.74, "pixel": 0.2}
    paths = []
    for name in ("ta", "tb", "tc", "td"):
        file = real_data() / f"fan_htc2022/{name}.npz"
        data = {"projections": f"{file}:sinogram", "angles": f"{file}:angles_deg"}
        paths.append(described(name, values="line_integrals", **data, **geometry))
    keys = [*LEARNED["nnfdk"].split(), f"data.scans={paths[0]}", "data.every=29", *overrides]
    model, scores = load(train("nnfdk/discs", *keys)), []
    for dense in map(read_scan, paths[1:]):
        scan, reference = dense.select(slice(0, None, 29)), whole(FDKReconstruction(), dense)
        volumes = model.predict(scan).numpy(), whole(HANN, scan)
        scores.append([list(tse_scores(each, reference).values()) for each in volumes])
    (error, ssim), (hann_error, hann_ssim) = np.mean(scores, 0).tolist()
    return {"TSE / Hann's": error / hann_error, "SSIM": ssim, "Hann's SSIM": hann_ssim}


def foam(*overrides: str) -> Row:
    """Noise2Inverse on the scan that it learned from, against the truth that it never saw."""
    folder = train("nnfdk/foam", "experiment=noise2inverse", *overrides)
    simulation = NoisyFoam().simulate()
    scan, truth = simulation.scans["scan"], simulation.volumes["truth"].load()
    plain = [whole(FDKReconstruction(filter=name), scan) for name in FILTERS]
    blurred = [gaussian_filter(plain[0], sigma) for sigma in np.arange(0.4, 1.5, 0.1)]
    volumes = {
        "Noise2Inverse": load(folder).predict(scan).numpy(),
        "best filter": min(plain, key=lambda each: mse(each, truth)),
        "best 3D blur": min(blurred, key=lambda each: mse(each, truth)),
    }
    row = {f"{name}, dB": image_scores(each, truth)["psnr"] for name, each in volumes.items()}
    return row | {"training CPU s": round(metrics(folder)["training"]["cpu_seconds"])}


def all_rows() -> dict[str, Callable[[], Row]]:
    rows: dict[str, Callable[[], Row]] = {}
    for case in CASES:
        rows[f"{case}/hann"] = partial(classical, case, HANN)
        rows[f"{case}/sirt"] = partial(classical, case, SIRT(iterations=SIRT_ITERATIONS[case]))
        for method in LEARNED:
            for count in (1, 2, 15):
                rows[f"{case}/{method}/{count}"] = partial(learned, case, method, count)
    for size, views in ((128, 32), (128, 360), (256, 360)):
        rows[f"speed/{size}/{views}"] = partial(application_costs, size, views)
    return rows | {
        "real/cylinder": cylinder,
        "real/discs": discs,
        "real/discs_without_jitter": partial(discs, "data.jitter=0"),
        "foam/msd": partial(foam, "trainer.max_steps=5600"),
    }


def main(names: list[str]) -> None:
    rows = all_rows()
    chosen = [row for row in rows if any(f"{row}/".startswith(f"{name}/") for name in names)]
    if names and not chosen:
        sys.exit(f"Choose rows from: {', '.join(rows)}")
    tables: dict[str, list[Row]] = {}
    for name in chosen or rows:
        group = name.split("/")[0]
        row = {"row": name} | rows[name]()
        print(row, file=sys.stderr, flush=True)
        tables.setdefault("nnfdk" if group in CASES else f"nnfdk_{group}", []).append(row)
    for name, table in tables.items():
        write_table(name, table)


if __name__ == "__main__":
    main(sys.argv[1:])
