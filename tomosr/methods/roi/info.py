"""What an ROI model knows of the pair that it learned from, and which samples it asks for."""

from dataclasses import dataclass, field
from typing import Any

from tomosr.training.info import SampleSpec
from tomosr.training.slices.slab_pairs import SlabInfo


@dataclass(frozen=True, kw_only=True)
class ROIInfo(SlabInfo):
    must_match = ("method", "slab", "factors", "flat")
    kept = (*SlabInfo.kept, "sharpening")

    method: str  # subpixel, a or b
    factors: list[int]  # fine voxels to a coarse one, as (z, y, x)
    flat: bool  # whether the overview is one slice
    voxel: list[float]  # the overview's, in mm
    grey_range: list[float]  # its lowest and highest usual values
    grey_range_of_middle_slice: bool = False  # rather than of the whole overview
    sharpening: list[Any]  # the taps (z, y, x) of the least-squares filter
    registration: list[dict[str, Any]]  # what was found for each zoom
    codebook: dict[str, Any] | None = None  # the fields of a `Codebook`, for `uncertainty=`
    departure: float = 1.0  # of the zooms from the overview, which a result may share
    doubts: list[str] = field(default_factory=list)  # of the zooms

    @property
    def output_factors(self) -> list[int]:
        """The result's voxels to a coarse one. Method B keeps the coarse voxels."""
        return [1, 1, 1] if self.method == "b" else self.factors


@dataclass(frozen=True, kw_only=True)
class ROISpec(SampleSpec):
    trained: ROIInfo | None = None
    method: str  # subpixel, a or b
    reach: int = 4  # coarse voxels that the sub-pixel network sees to each side
