"""The keys `shifts`, `phase` and `hardening`, which act in that order on the whole scan."""

import logging
from pkgutil import resolve_name

import numpy as np

from tomosr.geometry import Scan
from tomosr.geometry.lazy import spread
from tomosr.pipeline.corrections.hardening import correct_beam_hardening, find_hardening
from tomosr.pipeline.corrections.phase import kernel_lengths, paganin_filter
from tomosr.pipeline.corrections.shifts import beyond_rigid, without_drift
from tomosr.pipeline.opening.draft import Draft
from tomosr.support.cache import cached
from tomosr.support.errors import InputError

log = logging.getLogger(__name__)

# Finding drift needs the projector, and so torch. Like the methods of a checkpoint it is named
# here and loaded on demand, so reading depends on neither unless a scan asks for it.
_FIND_DRIFT = "tomosr.pipeline.corrections.drift:find_drift"
_SLIGHT_DRIFT = 0.25  # pixels
_CHECKED_VIEWS = 120


def corrected(scan: Scan, draft: Draft) -> Scan:
    keys = draft.keys
    if isinstance(keys.get("shifts"), str):
        drift = _found_drift(scan)
        across, down = np.abs(drift).max(0)
        text = f"a drift of up to {across:.2f} columns and {down:.2f} rows"
        draft.findings.find("shifts", text)
        scan = without_drift(scan, drift)
    if keys.get("phase"):
        scan = _retrieved(scan, draft)
    if keys.get("hardening") == "auto":
        scan = _straightened(scan, draft)
    elif keys.get("hardening"):
        scan = correct_beam_hardening(scan, keys["hardening"])
    return scan


def settle_shifts(draft: Draft) -> None:
    """Hold a scanner's table of shifts against the drift that the images show.

    Each axis may have the other sign, or have been applied already.
    """
    rival, stated = draft.recording.rivals.get("shifts"), draft.keys.get("shifts")
    if rival is None or "shifts" in draft.given:
        return
    table = rival if stated is None else stated
    if len(table) != len(draft.frames) or np.ptp(table, axis=0).max() < _SLIGHT_DRIFT:
        return
    some = spread(len(draft.kept), _CHECKED_VIEWS)
    scan = draft.scan(moved=False).select(some)
    try:
        seen = _found_drift(scan)
    except InputError:  # too small a scan
        seen = np.full((len(some), 2), np.nan)
    # A constant offset may as well be that of the axis.
    listed, seen = (
        beyond_rigid(each, scan.geometry, True) for each in (table[draft.kept][some], seen)
    )
    signs = [_sign(listed[:, axis], seen[:, axis]) for axis in (0, 1)]
    if signs == [None, None]:
        if stated is None:
            message = "%s: assuming shifts = %s: the images do not confirm it. Try shifts=auto."
            log.warning(message, draft.name, draft.findings.assumed.get("shifts", "none"))
        return
    # An axis that the images cannot judge keeps the guess, unless the table was applied already.
    unclear = int(stated is not None or 1 in signs) if 0 not in signs else 0
    factors = [unclear if sign is None else sign for sign in signs]
    draft.keys["shifts"] = table * factors
    words = {1: "applied", -1: "applied with the other sign", 0: "not applied"}
    text = "the scanner's drift table is {} to the columns, and {} to the rows, as the images show"
    draft.findings.find("shifts", text.format(*map(words.get, factors)))


def _sign(listed: np.ndarray, seen: np.ndarray) -> int | None:
    """Whether the images drift as listed (1), the other way (-1) or not at all (0)."""
    misses = {sign: float(np.sqrt(np.mean((seen - sign * listed) ** 2))) for sign in (1, -1, 0)}
    best, second = sorted(misses, key=misses.__getitem__)[:2]
    return best if listed.std() > 0.05 and misses[best] < 0.7 * misses[second] else None


def _found_drift(scan: Scan) -> np.ndarray:
    found = cached("drift", scan, lambda: {"drift": resolve_name(_FIND_DRIFT)(scan)})
    return np.array(found["drift"])


def _retrieved(scan: Scan, draft: Draft) -> Scan:
    geometry, phase = scan.geometry, dict(draft.keys["phase"])
    if "pixel" in draft.findings.assumed and "pixel" not in draft.recording.keys:
        raise InputError(f"phase needs the size of a pixel, which {scan.name} lacks. Give pixel.")
    if "distance" not in phase:
        if geometry.beam == "parallel":
            raise InputError("phase needs distance: mm from the sample to the detector.")
        phase["distance"] = geometry.source_detector - geometry.source_origin
    length = kernel_lengths(geometry, **phase)[1]
    draft.findings.found["phase"] = f"the filter smooths over {length:.3g} pixels"
    if not 0.05 < length < geometry.n_columns / 4:
        message = "%s: phase smooths over %.3g pixels. Check its units, keV and mm, and pixel."
        log.warning(message, scan.name, length)
    return paganin_filter(scan, **phase)


def _straightened(scan: Scan, draft: Draft) -> Scan:
    found = find_hardening(scan)
    if found.why_not:
        text = (
            f"not corrected, as {found.why_not}. Give coefficients, such as those that auto "
            "finds on a whole view of the same material"
        )
        draft.findings.find("hardening", text, logging.WARNING)
    elif not found.coefficients:
        draft.findings.find("hardening", "none to correct")
    else:
        text = f"{list(found.coefficients)}, which removes a cupping of {100 * found.cupping:.0f} %"
        draft.findings.find("hardening", text)
        return correct_beam_hardening(scan, found.coefficients, found.reach)
    return scan
