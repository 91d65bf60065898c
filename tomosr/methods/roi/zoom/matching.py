"""A zoom's place and grey levels, and which of its values to believe. The overview decides."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from tomosr.geometry import Grid, Volume
from tomosr.methods.roi.overview import Overview, Source, native_grid
from tomosr.methods.roi.zoom.grey import Blame
from tomosr.methods.roi.zoom.locate import locate
from tomosr.methods.roi.zoom.preview import Preview
from tomosr.methods.roi.zoom.registration.placement import Placement
from tomosr.support.errors import InputError
from tomosr.support.progress import stage

MAX_PREVIEW_VOXELS = 1.2e6
PADDED, CLIPPED = 1.2, 3  # `Blame.ratio`s; a value far from all others needs less proof
MIN_CLIPPED = 0.002  # of the coarse voxels; fewer are too few to be learned
MIN_CONTRAST_LEFT = 0.25  # or leaving out the clipped voxels would leave nothing to learn


@dataclass(frozen=True)
class Match:
    """`valid` marks the voxels of `grid`, in the zoom's own frame, that hold data.

    Of those, the `clipped` ones have a value at one of the limits `clipped_at`.
    """

    placement: Placement
    valid: np.ndarray
    grid: Grid
    clipped: np.ndarray
    doubts: Sequence[str] = ()
    clipped_at: Sequence[float] = ()
    is_padded: bool = False


def match(
    overview: Overview, zoom: Source, unpadded: Source | None, register: bool, rise: float | None
) -> Match:
    """`unpadded` is the zoom with NaN for a value that may be padding, if it has one."""
    own = native_grid(zoom)
    if not (register or isinstance(zoom, Volume)):
        whole = np.ones((1, 1, 1), bool)
        return Match(Placement.at(own.center), whole, own, ~whole)
    count = np.prod(np.maximum(own.size / overview.grid.voxel_size, 1))
    factor = math.ceil((count / MAX_PREVIEW_VOXELS) ** (1 / (3 if own.shape[0] > 1 else 2)))
    coarse = overview.binned(factor, own.size[0])

    def placed(preview: Preview) -> Match:
        if not preview.sure.any():
            raise InputError(f"{zoom.name} holds nothing but NaN or padding. Check the file.")
        stated = Placement.at(own.center), ()
        placement, doubts = locate(coarse, zoom, preview, rise) if register else stated
        valid = preview.valid(placement, coarse)
        return Match(placement, valid, preview.grid, np.zeros_like(valid), doubts)

    with stage(f"Reading {zoom.name}"):
        preview = Preview.of(zoom, coarse)
        masked = unpadded and Preview.of(unpadded, coarse)
    if masked:
        with suppress(InputError):  # the value may be all the structure that the zoom has
            found = placed(masked)
            seen, inside = masked.overview_here(found.placement, coarse)
            holding = preview.known & ~masked.known & inside
            if Blame.of(preview.values, seen, holding, found.valid & inside).ratio > PADDED:
                return _with_clipping(replace(found, is_padded=True), masked, coarse, register)
    return _with_clipping(placed(preview), preview, coarse, register)


def _with_clipping(found: Match, preview: Preview, overview: Overview, register: bool) -> Match:
    """Mark the voxels at either end of the grey scale as clipped, if the overview says so."""
    ends = {
        value: holding
        for value, holding in preview.ends.items()
        if (holding & found.valid).sum() > MIN_CLIPPED * found.valid.sum()
    }
    if not ends:
        return found
    seen, inside = preview.overview_here(found.placement, overview)
    for _ in ends:  # the worse end first, as it spoils the other's fit
        used = found.valid & inside & ~found.clipped
        blames = {
            value: Blame.of(preview.values, seen, used & holding, used & ~holding)
            for value, holding in ends.items()
        }
        value, blame = max(blames.items(), key=lambda each: each[1].ratio)
        if blame.ratio < CLIPPED or blame.contrast_left < MIN_CONTRAST_LEFT:
            break
        found = replace(
            found,
            placement=replace(found.placement, gain=blame.gain if register else 1.0),
            clipped=found.clipped | ends[value],
            clipped_at=(*found.clipped_at, value),
        )
    return found
