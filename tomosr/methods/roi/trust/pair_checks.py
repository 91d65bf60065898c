"""What to tell of a zoom that does not, made coarse, simply give the overview."""

import logging
from collections.abc import Sequence

import numpy as np

from tomosr.methods.roi.zoom.pair import ZoomPair
from tomosr.methods.roi.zoom.placed import PlacedZoom
from tomosr.methods.roi.zoom.registration.warp import MAX_DISPLACEMENT

log = logging.getLogger(__name__)

MAX_DEPARTURE = 2.0  # two scans differ by more than a result and its input do
MIN_CORRELATION = 0.5
MIN_CONTRAST = 0.01  # of the overview's grey range


def doubts_of(placed: PlacedZoom, pairs: Sequence[ZoomPair], grey_range: list[float]) -> list[str]:
    """Return what makes the scores unreliable. That, and what was corrected, is also logged."""
    name, doubts = placed.zoom.name, list(placed.found.doubts)
    if placed.placement.gain < 0:
        log.warning("The contrast of %s is the inverse of the overview's, so it is inverted.", name)
    if limits := placed.found.clipped_at:
        log.warning(
            "%s is clipped at %s, where the overview shows more. Those voxels are left out of "
            "training and of the scores; save the zoom with a wider grey range to use them.",
            *(name, " and ".join(f"{value:g}" for value in limits)),
        )
    if any(pair.is_curved for pair in pairs):
        log.warning(
            "No one gain relates the grey levels of %s to the overview's, so they are matched by "
            "a curve. That may move edges a little; if you can, scan both at one voltage.",
            name,
        )
    if any(pair.warp_at_limit for pair in pairs):
        doubts.append(
            f"The distortion of {name} reached its limit of {MAX_DISPLACEMENT:g} overview voxels. "
            "Check both scans' geometry, and that the sample did not deform."
        )
    found = [pair.agreement for pair in pairs]
    worst, faint = max(found, key=lambda each: each.departure), MIN_CONTRAST * np.ptp(grey_range)
    if all(each.correlation < MIN_CORRELATION or each.contrast < faint for each in found):
        doubts.append(
            f"{name} and the overview share no structure: it shows only air or one material, or "
            "lies elsewhere. There is nothing to learn from it; zoom in on a typical part."
        )
    elif worst.departure > MAX_DEPARTURE:
        doubts.append(
            f"{name}, made coarse, departs from the overview by {worst.departure:.2g} times what "
            f"noise and blur explain, most at {worst.place} mm (z, y, x). The sample may have "
            "changed between the scans, or their grey levels differ. Crop that part from the zoom."
        )
    for doubt in doubts:
        log.warning("%s", doubt)
    return doubts
