"""Where a zoom lies in the overview: near its stated place, or else wherever a search finds it."""

import math
from dataclasses import replace

import numpy as np

from tomosr.geometry import Grid, Scan, Volume
from tomosr.methods.roi.overview import Overview, Source
from tomosr.methods.roi.zoom.preview import Preview
from tomosr.methods.roi.zoom.region import MIN_SIDE
from tomosr.methods.roi.zoom.registration.placement import Placement
from tomosr.methods.roi.zoom.registration.refine import MARGIN, Fit, register
from tomosr.methods.roi.zoom.registration.search import APART, candidates
from tomosr.support.errors import InputError
from tomosr.support.progress import stage

BEYOND_DOUBT = 0.97  # a correlation at the stated place that no search could better
ACROSS = (20, 36, 64)  # voxels across the zoom; a tilt spoils the coarsest search least
MAX_SEARCH_WORK = 4e9  # voxels times turns, for any search but the first
CANDIDATES = 4


def locate(
    overview: Overview, zoom: Source, preview: Preview, rise: float | None
) -> tuple[Placement, tuple[str, ...]]:
    """Return where the zoom lies in the overview, with any doubts; or refuse it if that is unclear.

    `rise` is how far the stage moved between the scans, in mm and of unknown sign.
    """
    try:
        fit = _best_fit(overview, zoom, preview, rise)
    except InputError as refusal:
        if isinstance(zoom, Scan):
            raise
        try:  # a volume may be stored as a negative
            fit = _best_fit(overview, zoom, replace(preview, values=-preview.values), rise)
        except InputError:
            raise refusal from None
        fit = replace(fit, placement=replace(fit.placement, gain=-fit.placement.gain))
    if fit.is_blank:
        return replace(Placement.at(preview.grid.center), match=fit.correlation), (
            f"The overview shows little but noise where {zoom.name} lies, so the zoom's position "
            "and grey levels cannot be checked. They are taken as stated.",
        )
    return fit.placement, tuple(
        f"The {what} of {zoom.name} ended at the limit of its fit, so it is probably still wrong. "
        "Check its position and tilt, and both voxel sizes, or pixels and distances."
        for what in fit.at_limit
    )


def _best_fit(overview: Overview, zoom: Source, preview: Preview, rise: float | None) -> Fit:
    beam = zoom.geometry.beam if isinstance(zoom, Scan) else None
    searching = f"Searching the overview for {zoom.name}"
    if max(overview.bins) > 1:  # for a large zoom, a brief search costs less than one wrong try
        with stage(searching):
            if _is_clear(fits := _search(overview, preview, beam, rise, briefly=True)):
                return fits[0]
    with stage(f"Matching {zoom.name} to the overview"):
        stated = _refined(overview, preview, Placement.at(preview.grid.center), beam, False)
    if stated and stated.correlation >= BEYOND_DOUBT:
        return stated

    is_plausible = stated is not None and stated.is_convincing
    with stage(searching):
        fits = [] if rise is None else _search(overview, preview, beam, rise, is_plausible)
        if not _is_clear(fits):
            fits = _search(overview, preview, beam, None, is_plausible)
    if _is_clear(fits) and not (stated and is_plausible and _fits_about_as_well(stated, fits[0])):
        return fits[0]
    if stated and is_plausible:
        return stated
    if stated and stated.is_blank and not (fits and fits[0].is_convincing):
        return stated
    raise _refusal(zoom.name, fits)


def _search(
    overview: Overview, preview: Preview, beam: str | None, rise: float | None, briefly: bool
) -> list[Fit]:
    """Return the best fit and the runner-up, from ever finer searches until one is convincing."""
    across, fits = min(preview.grid.size[1:]) / overview.grid.voxel_size[1], []
    factors = dict.fromkeys(max(round(across / each), 1) for each in ACROSS[: 1 if briefly else 3])
    for index, factor in enumerate(factors):
        coarse = overview.binned(factor, preview.grid.size[0])
        if index and coarse.grid.n_voxels * 6 * across / factor > MAX_SEARCH_WORK:
            break
        rough = _rough_fits(coarse, preview, beam, rise)
        if not rough:
            continue
        close = [each for each in rough[:3] if _fits_about_as_well(each, rough[0])]
        if factor > 1 and rough[0].correlation > 0.5:
            finer = [_refined(overview, preview, each.placement, beam, True) for each in close]
            rough = _distinct([*filter(None, finer)], preview, overview) + rough[len(close) :]
        fits = rough[:2]
        if fits and fits[0].is_convincing:
            break
    return fits


def _rough_fits(
    coarse: Overview, preview: Preview, beam: str | None, rise: float | None
) -> list[Fit]:
    whole, own = coarse.grid, preview.grid
    shape = np.maximum(own.size / whole.voxel_size + 0.01, 1).astype(int)
    shape[0], shape[1:] = 1 if whole.shape[0] == 1 else shape[0], shape[1:].min()
    grid = Grid(shape, whole.voxel_size, own.center)
    part = Preview(grid, *preview.coarser(grid))
    heights = np.abs(whole.coordinates(0) - whole.center[0])
    slack = max(own.size[0] / 2, 0.05 * whole.size[0], 2 * whole.voxel_size[0])
    allowed = np.abs(heights - abs(rise or 0)) <= (math.inf if rise is None else slack)
    if not (allowed.any() and part.sure.any()):
        return []
    values = coarse.window((0, 0, 0), whole.shape).load()
    loaded, fits = Overview(Volume.from_array(values, whole), coarse.recon), []
    for each in candidates(values, part.values, part.sure, allowed, CANDIDATES):
        shift = whole.corner + (each.place + 0.5) * whole.voxel_size - own.center
        if whole.shape[0] == 1:
            shift[0] = 0
        start = replace(Placement.at(own.center), shift=shift, turn=each.turn)
        fits.append(
            _refined(loaded, part, replace(start, upside_down=each.upside_down), beam, True)
        )
    return _distinct([*filter(None, fits)], preview, coarse)


def _refined(
    overview: Overview, preview: Preview, start: Placement, beam: str | None, searched: bool
) -> Fit | None:
    """Return the fit refined from `start`, or None if too little of the zoom is in the overview."""
    whole = overview.grid
    low, high = overview.box_around(start.to_overview(preview.grid.corners[:, ::-1]))
    low, high = np.maximum(low, 0), np.minimum(high, whole.shape)
    if (high <= low).any():
        return None
    sure = start.moved_mask(preview.sure, preview.grid, whole.box(low, high))
    if min(sure.any((0, 1)).sum(), sure.any((0, 2)).sum()) < MIN_SIDE:
        return None
    inner = np.argwhere(sure)
    first, last = inner.min(0), inner.max(0) + 1
    sure, grid = sure[tuple(map(slice, first, last))], whole.box(low + first, low + last)
    moved = Volume.from_array(start.moved(preview.values, preview.grid, grid), grid)
    margin = MARGIN * (np.array(whole.shape) > 1)
    around = overview.window(low + first - margin, low + last + margin)
    fit = register(moved, sure, around, beam, searched)
    return replace(fit, placement=fit.placement.after(start))


def _distinct(fits: list[Fit], preview: Preview, overview: Overview) -> list[Fit]:
    """Return the fits, best first, without those that ended where a better one did."""
    kept: list[Fit] = []
    corners, near = preview.grid.corners[:, ::-1], APART * overview.grid.voxel_size[1]
    for fit in sorted(fits, key=lambda each: -each.correlation):
        own = fit.placement.to_overview(corners)
        if all(np.abs(own - each.placement.to_overview(corners)).max() > near for each in kept):
            kept.append(fit)
    return kept


def _fits_about_as_well(fit: Fit, best: Fit) -> bool:
    return 1 - fit.correlation < 1.5 * (1 - best.correlation) + 0.015


def _is_clear(fits: list[Fit]) -> bool:
    return (
        bool(fits)
        and fits[0].is_convincing
        and not any(_fits_about_as_well(f, fits[0]) for f in fits[1:])
    )


def _refusal(name: str, fits: list[Fit]) -> InputError:
    def place(fit: Fit) -> str:
        found = fit.placement
        where = np.round(found.pivot + found.shift, 3).tolist()
        over = ", upside down" if found.upside_down else ""
        return f"{fit.correlation:.2f} at {where} mm (turned {found.degrees[0]:.0f} degrees{over})"

    scores = ", and ".join(map(place, fits))
    if fits and fits[0].is_convincing:
        return InputError(
            f"{name} fits the overview in two places, with a correlation of {scores}. Give its "
            "position: [z,y,x] in its description, and angles that start as the overview's do."
        )
    best = (
        f": the best correlations are {scores}, and {fits[0].needed:.2f} is needed" if fits else ""
    )
    return InputError(
        f"{name} does not match the overview anywhere{best}. Check that it shows this sample, and "
        "its center, angles and pixel size. A mirror image needs the key flip. Or set "
        "data.register=false to use it as it is."
    )
