"""What a model's training scans were like, and how another scan differs from them."""

import logging
from collections.abc import Sequence
from typing import Any

import numpy as np

from tomosr.geometry import Grid, Scan
from tomosr.support.errors import InputError

log = logging.getLogger(__name__)

SAME = 1.05  # sizes within this factor count as equal


def pixel_at_axis(scan: Scan) -> float:
    return scan.geometry.pixel[1] / scan.geometry.magnification


def differs(ratio: float, factor: float = SAME) -> bool:
    return not 1 / factor <= ratio <= factor


def describe(scans: Sequence[Scan]) -> dict[str, Any]:
    """Facts for the checkpoint. Refuses scans that one model cannot serve."""
    first = scans[0]
    for scan in scans[1:]:
        if differs(pixel_at_axis(scan) / pixel_at_axis(first), 1.25):
            raise InputError(
                f"data.scans must have about the same pixel size at the axis, but {first.name} has "
                f"{pixel_at_axis(first):.4g} mm and {scan.name} has {pixel_at_axis(scan):.4g} mm. "
                "Bin the finer one, or train a model for each."
            )
    return {
        "pixel": pixel_at_axis(first),
        "n_columns": max(scan.geometry.n_columns for scan in scans),
        "n_views": sorted({scan.geometry.n_views for scan in scans}),
        "kinds": sorted({_kind(scan) for scan in scans}),
        "attenuations": [_attenuation(scan) for scan in scans],
    }


def warn_if_unlike(scan: Scan, trained: dict[str, Any]) -> None:
    """About the view count, the kind of scan and the sample's density."""
    n_views, attenuation = scan.geometry.n_views, _attenuation(scan)
    if all(differs(n_views / each, 1.25) for each in trained["n_views"]):
        warn(scan.name, f"has {n_views} views", " or ".join(map(str, trained["n_views"])))
    if _kind(scan) not in trained["kinds"]:
        warn(scan.name, f"is {_kind(scan)}", " or ".join(trained["kinds"]))
    low, high = min(trained["attenuations"]), max(trained["attenuations"])
    if not low / 3 <= attenuation <= high * 3:
        warn(scan.name, f"has an attenuation of about {attenuation:.2g}/mm", f"{high:.2g}/mm")


def warn_if_other_voxels(name: str, grid: Grid, trained: float) -> None:
    """For networks that work on slices, and so know details by their size in voxels."""
    if differs(grid.voxel_size[2] / trained):
        warn(
            f"The grid for {name}",
            f"has voxels of {grid.voxel_size[2]:.4g} mm",
            f"{trained:.4g} mm",
        )


def warn(name: str, finding: str, trained_on: str) -> None:
    log.warning(
        "%s %s, but the model was trained on %s. Check the result, or train on such scans.",
        name,
        finding,
        trained_on,
    )


def _kind(scan: Scan) -> str:
    geometry = scan.geometry
    beam = "fan" if geometry.is_2d and geometry.beam == "cone" else geometry.beam
    arc = "a full turn" if geometry.is_full_turn else "part of a turn"
    return f"a {'2D' if geometry.is_2d else '3D'} {beam}-beam scan over {arc}"


def _attenuation(scan: Scan) -> float:
    """The longest line integrals of a few views, over the detector's width at the axis."""
    views = np.linspace(0, scan.geometry.n_views, 5, endpoint=False).astype(int)
    longest = np.percentile(scan.projections[views], 99.5)
    return float(longest / (scan.geometry.n_columns * pixel_at_axis(scan)))
