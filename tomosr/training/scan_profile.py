"""What a model's training scans were like, and how another scan differs from them."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tomosr.geometry import Grid, Scan
from tomosr.support.errors import InputError

log = logging.getLogger(__name__)

SAME = 1.05  # sizes within this factor count as equal


@dataclass(frozen=True)
class ScanProfile:
    """`pixel` is in mm at the axis, and `attenuations` are in 1/mm."""

    pixel: float
    n_columns: int
    n_views: list[int]
    kinds: list[str]
    attenuations: list[float]

    @classmethod
    def of(cls, scans: Sequence[Scan]) -> "ScanProfile":
        """Return the scans' profile. Scans that one model cannot serve are refused."""
        first, pixel = scans[0], pixel_at_axis(scans[0])
        for scan in scans[1:]:
            if differs(pixel_at_axis(scan) / pixel, 1.25):
                raise InputError(
                    f"data.scans must have about the same pixel size at the axis, but {first.name} "
                    f"has {pixel:.4g} mm and {scan.name} has {pixel_at_axis(scan):.4g} mm. "
                    "Bin the finer one, or train a model for each."
                )
        widest = max(scan.geometry.n_columns for scan in scans)
        n_views = sorted({scan.geometry.n_views for scan in scans})
        kinds, attenuations = sorted(set(map(_kind, scans))), list(map(_attenuation, scans))
        return cls(pixel, widest, n_views, kinds, attenuations)

    def warn_if_unlike(self, scan: Scan) -> None:
        """Warn if the view count, the kind of scan or the attenuation is new to the model."""
        n_views, attenuation = scan.geometry.n_views, _attenuation(scan)
        if all(differs(n_views / each, 1.25) for each in self.n_views):
            warn(scan.name, f"has {n_views} views", " or ".join(map(str, self.n_views)))
        if _kind(scan) not in self.kinds:
            warn(scan.name, f"is {_kind(scan)}", " or ".join(self.kinds))
        low, high = min(self.attenuations), max(self.attenuations)
        if not low / 3 <= attenuation <= high * 3:
            warn(scan.name, f"has an attenuation of about {attenuation:.2g}/mm", f"{high:.2g}/mm")


def pixel_at_axis(scan: Scan) -> float:
    return scan.geometry.pixel[1] / scan.geometry.magnification


def differs(ratio: float, factor: float = SAME) -> bool:
    """Return whether a ratio lies further from 1 than `factor`, either way."""
    return not 1 / factor <= ratio <= factor


def warn_if_other_voxels(name: str, grid: Grid, trained: float) -> None:
    """Warn of another voxel size, as a network knows details by their size in voxels."""
    if differs((voxel := grid.voxel_size[2]) / trained):
        warn(f"The grid for {name}", f"has voxels of {voxel:.4g} mm", f"{trained:.4g} mm")


def warn(name: str, finding: str, trained_on: str) -> None:
    message = "%s %s, but the model was trained on %s. Check the result, or train on such scans."
    log.warning(message, name, finding, trained_on)


def _kind(scan: Scan) -> str:
    geometry = scan.geometry
    beam = "fan" if geometry.is_2d and geometry.beam == "cone" else geometry.beam
    arc = "a full turn" if geometry.is_full_turn else "part of a turn"
    return f"a {'2D' if geometry.is_2d else '3D'} {beam}-beam scan over {arc}"


def _attenuation(scan: Scan) -> float:
    """Return the highest line integrals of a few views, over the detector's width."""
    views = np.linspace(0, scan.geometry.n_views, 5, endpoint=False).astype(int)
    longest = np.percentile(scan.projections[views], 99.5)
    return float(longest / (scan.geometry.n_columns * pixel_at_axis(scan)))
