"""ROI super-resolution on the rock, as a lab runs it: `python -m benchmarks roi_lab [ROW ...]`.

`1024` and `2048` go from two TIFF folders of that width to a sharpened volume, by stage. They keep
their folders under benchmarks/results, 1 and 4 GB, which take 5 and 15 minutes to simulate. `noise`
compares the denoised score with the true one.
"""

import json
import os
import re
import subprocess
import sys
from pathlib import Path
from typing import Any

import numpy as np

import tomosr
from benchmarks.common import chosen, metrics, train
from benchmarks.tables import RESULTS, write_table
from tomosr.operators.resample import resample
from tomosr.recon.fdk import FDKReconstruction
from tomosr.simulate.phantoms.rock import Rock

PLACE = [0, 1.2, -0.8]
ROCKS = {
    "1024": {"size": 1024, "rays": 1, "place": PLACE},
    "2048": {
        "size": 2048,
        "rows": 256,
        "smallest": 2,
        "largest": 16,
        "rays": 1,
        "place": PLACE,
        "turn": 70,
    },
}
STEPS, VOXELS = 3000, 27_000_000  # as many voxels as three minutes of training prepare
PREDICTED = 16  # overview slices
MEASURED = """
import logging, resource, sys, time, tomosr
logging.basicConfig(format="%(message)s", stream=sys.stdout)
logging.getLogger("tomosr.support.progress").setLevel(logging.DEBUG)
tomosr.run(sys.argv[1:])
peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
print(time.process_time(), peak / (1e9 if sys.platform == "darwin" else 1e6))
"""
STAGES = {"finding the zoom": "Reading|Matching|Searching", "blocks": r".*, block \d+ of"}


def measured(*arguments: str) -> tuple[float, float, str]:
    """A command's CPU seconds on one thread, its peak GB, and what it printed."""
    env = os.environ | {"TOMOSR_CACHE": "off", "OMP_NUM_THREADS": "1"}
    command = [sys.executable, "-c", MEASURED, *arguments, "overwrite=true"]
    text = subprocess.check_output(command, env=env, text=True)
    seconds, peak = map(float, text.split()[-2:])
    return seconds, peak, text


def true_ratio(rock: Rock, run: Path, overview: tomosr.Scan, coarse: tomosr.Grid) -> float:
    """The MSE against the true rock, over cubic's, within these overview voxels."""
    around, fine = coarse.box([-16] * 3, np.add(coarse.shape, 16)), coarse.refined(4)
    values, truth = FDKReconstruction()(overview, around).load(), rock.truth(fine).load()
    learned = tomosr.load(run).predict(tomosr.Volume.from_array(values, around), fine).numpy()
    return float(np.var(learned - truth) / np.var(resample(values, around, fine) - truth))


def lab_size(name: str) -> list[dict[str, Any]]:
    folder, rock = RESULTS / f"rock{name}", Rock(**ROCKS[name])
    if not (folder / "zoom/scan.yaml").exists():
        for each in ("overview", "zoom"):
            rock.counted(each).write(folder / each)
    overview = tomosr.read_scan(folder / "overview/scan.yaml")
    unseen = overview.geometry.default_grid().amended(shape=(16, 80, 80), center=(0, -2.5, 1.25))

    run, output = folder / "run", folder / "sharp.tif"
    files = f"data.overview={folder}/overview/scan.yaml", f"data.zooms=[{folder}/zoom/scan.yaml]"
    keys = f"trainer.max_steps={STEPS}", f"data.voxels={VOXELS}", f"output={run}"
    seconds, peak, text = measured("train", *files, *keys)
    result = metrics(run)
    steps = result["training"]["cpu_seconds"]
    row = {"Columns": name, "`train` outside its steps, s": seconds - steps}
    for stage, pattern in STAGES.items():
        times = re.findall(rf"^(?:{pattern}).* took ([\d.]+) CPU", text, re.MULTILINE)
        row[f"Of which {stage}"] = sum(map(float, times))
    row |= {"Steps, s": steps, "Peak, GB": peak}
    row |= scores(result) | {"True": true_ratio(rock, run, overview, unseen)}

    shape = [4 * PREDICTED, 4 * rock.size, 4 * rock.size]
    files = f"checkpoint={run}", f"input={folder}/overview/scan.yaml", f"output={output}"
    seconds, peak, _ = measured(
        "predict", *files, f"grid.shape={shape}", "dtype=uint8", "range=[0,0.5]"
    )
    output.unlink()
    return [row | {"`predict`, s": seconds, "Its peak, GB": peak}]


def scores(result: dict[str, Any]) -> dict[str, float]:
    return {"`mse_ratio`": result["mse_ratio"], "Denoised": result["mse_ratio_denoised"]}


def noise() -> list[dict[str, Any]]:
    """On a remounted zoom, which is searched for."""
    rows, keys = [], {"rows": 96, "rays": 1, "place": PLACE, "turn": 130, "upside_down": True}
    for photons in (2000, 20_000, None):
        rock = Rock(photons=photons, **keys)
        words = [f"phantom.{k}={json.dumps(v)}" for k, v in (keys | {"photons": photons}).items()]
        run = train(f"roi-noise-{photons}", "phantom=rock", *words, "trainer.max_steps=1000")
        result, overview = metrics(run), rock.scan("overview")
        unseen = overview.geometry.default_grid().amended(
            shape=(16, 48, 48), center=(0, -1.875, 1.25)
        )
        missed = np.subtract(result["registration"][0]["shift"], PLACE) / rock.voxel
        row = {"Photons a pixel": photons or "no noise"}
        row |= {"Place missed by, overview voxels": float(np.linalg.norm(missed))} | scores(result)
        rows.append(row | {"True": true_ratio(rock, run, overview, unseen)})
    return rows


def main(names: list[str]) -> None:
    for name in chosen(names or ["1024"], [*ROCKS, "noise"]):
        if name == "noise":
            write_table("roi-noise", noise())
        else:
            write_table("roi-lab", lab_size(name))
