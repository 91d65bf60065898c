"""`tomosr evaluate`: how close a volume is to a reference."""

import logging
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from tomosr.cli.hydra.config import Config, flatten
from tomosr.cli.outputs import METRICS_FORMAT, claim, table, to_json, write_text
from tomosr.geometry import Grid, Volume
from tomosr.io.volumes.read import open_volume
from tomosr.metrics.image import image_scores
from tomosr.metrics.rnmp import rnmp
from tomosr.metrics.segmentation import segmentation_scores
from tomosr.metrics.tse import tse_scores
from tomosr.operators.resample import cropped, resampled
from tomosr.report.comparison_picture import save_comparison
from tomosr.support.errors import InputError
from tomosr.support.memory import require

log = logging.getLogger(__name__)

UNKNOWN_VOXEL = 1e-30  # marks a file that states no size
BYTES_PER_VOXEL = 48  # both volumes, and the local moments of the 3D SSIM


def evaluate(config: Config) -> None:
    output = Path(config["output"])
    picture_only = output.suffix.lower() == ".png"
    picture = output if picture_only else output / "comparison.png"
    claim(picture, config)
    if not picture_only:
        claim(output / "metrics.json", config)

    volume, reference = _read_pair(config["input"], config["reference"])
    window = _shared_window(volume, reference)
    truth = cropped(reference, *window)
    cure = "evaluate a smaller region, made with grid.shape="
    require(BYTES_PER_VOXEL * truth.grid.n_voxels, config["memory"], "Evaluation", cure)
    same = _coincide(volume.grid, reference.grid)
    found, expected = (volume if same else resampled(volume, truth.grid)).load(), truth.load()

    scores: dict[str, Any] = image_scores(found, expected) | tse_scores(found, expected)
    if volume.labels is not None:
        labels = volume.labels if same else _nearest(volume.labels, volume.grid, truth.grid)
        scores |= _label_scores(labels, reference, window, expected)
    if config["segmentation"]:
        scores["segmentation"] = segmentation_scores(found, expected)

    save_comparison(picture, {"input": found, "reference": expected}, {"input": scores})
    if not picture_only:
        write_text(output / "metrics.json", to_json(METRICS_FORMAT | scores | {"config": config}))
    rows = [{"metric": name, "value": value} for name, value in flatten(scores).items()]
    print(to_json(scores) if config["json"] else table(rows))
    log.info("Picture: %s", picture)


def _read_pair(path: str, reference_path: str) -> tuple[Volume, Volume]:
    """Many formats state no position. Such a volume fills the other's box, if it is that size."""
    volume, is_placed, _ = open_volume(path, {}, UNKNOWN_VOXEL)
    reference, reference_is_placed, _ = open_volume(reference_path, {}, UNKNOWN_VOXEL)
    ours, theirs = volume.grid, reference.grid
    if not (is_placed and reference_is_placed) and np.allclose(ours.size, theirs.size, 1e-4, 0):
        volume = replace(volume, grid=Grid(ours.shape, ours.voxel_size, theirs.center))
    return volume, reference


def _coincide(one: Grid, other: Grid) -> bool:
    """Whether they are one grid, as far as the files tell."""
    if one.shape != other.shape or UNKNOWN_VOXEL in one.voxel_size + other.voxel_size:
        return one.shape == other.shape
    axes = slice(1 if one.shape[0] == 1 else 0, None)
    offsets = np.array([one.corner - other.corner, one.size - other.size]) / one.voxel_size
    return bool(np.abs(offsets[:, axes]).max() < 0.01)


def _shared_window(volume: Volume, reference: Volume) -> tuple[list[int], list[int]]:
    """The start and stop of the reference's voxels that the volume covers."""
    ours, theirs = volume.grid, reference.grid
    if _coincide(ours, theirs):
        return [0, 0, 0], list(theirs.shape)
    for each in (volume, reference):
        if UNKNOWN_VOXEL in each.grid.voxel_size:
            raise InputError(
                f"{volume.name} has shape {ours.shape} and {reference.name} {theirs.shape}, and "
                f"{each.name} states no voxel size. Give volumes of one shape, or describe it "
                "in a YAML file as {volume: PATH, voxel: MM}."
            )
    low = (ours.corner - theirs.corner) / theirs.voxel_size
    start = np.maximum(np.ceil(low - 0.01), 0).astype(int)
    stop = np.minimum(np.floor(low + ours.size / theirs.voxel_size + 0.01), theirs.shape).astype(
        int
    )
    if ours.shape[0] == theirs.shape[0] == 1:
        start[0], stop[0] = 0, 1
    if (stop <= start).any():
        raise InputError(
            f"{volume.name} and {reference.name} do not overlap. Make the first again with "
            f"grid.center={list(theirs.center)}."
        )
    log.warning(
        "The grids differ, so %s is interpolated onto the %s voxels of %s that it covers.",
        volume.name,
        " x ".join(map(str, stop - start)),
        reference.name,
    )
    return start.tolist(), stop.tolist()


def _nearest(labels: np.ndarray, source: Grid, target: Grid) -> np.ndarray:
    indices = [
        ((target.coordinates(axis) - source.corner[axis]) // source.voxel_size[axis]).astype(int)
        for axis in range(3)
    ]
    return labels[np.ix_(*(i.clip(0, n - 1) for i, n in zip(indices, labels.shape, strict=True)))]


def _label_scores(
    labels: np.ndarray, reference: Volume, window: tuple[list[int], list[int]], values: np.ndarray
) -> dict[str, float]:
    """rNMP, against the reference's labels, or its values if they are only a few."""
    if reference.labels is not None:
        return {"rnmp": rnmp(labels, reference.labels[tuple(map(slice, *window))])}
    levels = np.unique(values)
    if 2 <= len(levels) <= 16:
        return {"rnmp": rnmp(labels, np.searchsorted(levels, values))}
    log.warning("No rNMP: %s is not a segmentation.", reference.name)
    return {}
