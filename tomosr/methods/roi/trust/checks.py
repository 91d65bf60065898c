"""Warnings for an overview that is unlike what the model learned from."""

import logging

import numpy as np
from scipy import ndimage

from tomosr.methods.roi.info import ROIInfo
from tomosr.methods.roi.overview import Overview
from tomosr.methods.roi.trust.survey import Survey
from tomosr.methods.roi.uncertainty import REACH, Codebook

log = logging.getLogger(__name__)

MAX_UNFAMILIAR = 0.1  # of the sample's voxels
MIN_DISTANCE = 0.1  # of the highest cluster's level
PLACE = 32  # voxels a side, over which the most unfamiliar place is judged


def warn_if_unlike_training(overview: Overview, seen: Survey, info: ROIInfo) -> None:
    name, own = overview.source.name, overview.grid.voxel_size
    flat = overview.grid.shape[0] == 1
    axes = slice(1 if flat or info.flat else 0, 3)
    if not np.allclose(own[axes], info.voxel[axes], rtol=0.05, atol=0):
        log.warning(
            "%s has a voxel size of %s mm, but the model was trained on %s. Detail that it "
            "adds may be wrong; train on scans taken at these settings.",
            *(name, *(np.round(each[axes], 7).tolist() for each in (own, info.voxel))),
        )
    if flat and not info.flat:
        log.warning("%s is 2D, but the model was trained in 3D. Expect less of it.", name)
    usual, ranges = info.grey_range, [seen.grey_range]
    if info.grey_range_of_middle_slice:
        ranges.append(seen.middle)
    if np.abs(np.subtract(ranges, usual)).max(1).min() > 0.3 * np.ptp(usual):
        log.warning(
            "%s has a grey range of %.3g to %.3g, but the model was trained on %.3g to %.3g. "
            "The result may be wrong; check its units, flat field and beam energy.",
            *(name, *seen.grey_range, *usual),
        )
    elif info.codebook and flat == info.flat:
        share, place = unfamiliar(seen, Codebook(**info.codebook))
        if share > MAX_UNFAMILIAR:
            log.warning(
                "About %.0f %% of the sample in %s is unlike anything that the zoom showed, so "
                "detail there may be wrong; uncertainty=FILE maps it. A second zoom would teach "
                "most at position: %s.",
                *(100 * share, name, np.round(place, 3).tolist()),
            )


def unfamiliar(seen: Survey, codebook: Codebook) -> tuple[float, np.ndarray]:
    """Return the share of the sample that resembles no cluster, and where most of it is, in mm."""
    centres, strange, solid, most, place = np.array(codebook.centres), 0, 0, 0.0, np.zeros(3)
    is_solid = centres[:, 0] > 0.25 * np.median(centres[:, 0])
    # In a very clean scan the clusters are so tight that mere cupping would leave them.
    far_enough = max(0.5 * np.median(codebook.radii), MIN_DISTANCE * centres[:, 0].max())
    for part in seen.parts:
        values = part.load()
        pad = [(REACH, REACH) if size > 1 else (0, 0) for size in values.shape]
        labels, beyond = codebook.nearest(np.pad(values, pad, "reflect"))
        far = beyond > far_enough
        sample = far | is_solid[labels]
        sample &= ~_outer_surface(~sample)
        far &= sample
        strange, solid = strange + far.sum(), solid + sample.sum()
        crowding = ndimage.gaussian_filter(
            far[::2, ::2, ::2].astype(np.float32), PLACE / 8, mode="constant"
        )
        if crowding.max() > most:
            most, at = (
                crowding.max(),
                2 * np.array(np.unravel_index(crowding.argmax(), crowding.shape)),
            )
            place = part.grid.corner + (at + 0.5) * part.grid.voxel_size
    return strange / max(solid, 1), place


def _outer_surface(air: np.ndarray) -> np.ndarray:
    """Return the mask of voxels near the open air around a sample, which hardly any zoom shows."""
    wide = ndimage.minimum_filter(air, (1, 7, 7), mode="nearest")
    regions = ndimage.label(wide)[0]
    edge = np.unique(np.r_[regions[:, [0, -1]].ravel(), regions[:, :, [0, -1]].ravel()])
    return ndimage.maximum_filter(np.isin(regions, edge) & wide, (1, 15, 15))
