"""The steps behind the keys `shifts`, `phase` and `hardening`."""

import logging
from dataclasses import replace

import numpy as np

from tomosr.geometry import Scan
from tomosr.geometry.lazy import spaced_indices
from tomosr.pipeline.corrections.hardening import correct_beam_hardening, find_hardening
from tomosr.pipeline.corrections.phase import kernel_lengths, paganin_filter
from tomosr.pipeline.corrections.shifts import beyond_rigid, undo_drift
from tomosr.pipeline.findings import Findings, Origin
from tomosr.pipeline.settings.schema import Settings
from tomosr.pipeline.views import Views
from tomosr.support.cache import Arrays, cached
from tomosr.support.errors import InputError

log = logging.getLogger(__name__)

_SLIGHT_DRIFT = 0.25  # pixels
_CHECKED_VIEWS = 120


def check_drift_table(views: Views, settings: Settings) -> Settings:
    """Return the settings with a scanner's table of shifts signed as the images show.

    Along each axis the table may have the other sign, or may have been applied already.
    """
    findings, stated = views.findings, settings.shifts
    opposite = views.recording.opposite_sign_values.get("shifts")
    if opposite is None or views.recording.absent or findings.is_typed("shifts"):
        return settings
    table = opposite if stated is None else stated
    if len(table) != len(views.projections) or np.ptp(table, axis=0).max() < _SLIGHT_DRIFT:
        return settings
    some = spaced_indices(len(views.kept), _CHECKED_VIEWS)
    scan = views.scan(replace(settings, shifts=None)).select(some)
    try:
        seen = _cached_drift(scan)
    except InputError:  # too small a scan
        seen = np.full((len(some), 2), np.nan)
    # A constant offset may as well be that of the axis.
    listed = beyond_rigid(table[views.kept][some], scan.geometry, centred=True)
    seen = beyond_rigid(seen, scan.geometry, centred=True)
    signs = [_sign(listed[:, axis], seen[:, axis]) for axis in (0, 1)]
    if signs == [None, None]:
        if stated is None:
            message = "%s: assuming shifts = %s: the images do not confirm it. Try shifts=auto."
            log.warning(message, findings.name, findings.assumed.get("shifts", "none"))
        return settings
    # An axis that the images cannot judge keeps the guess, unless the table was applied already.
    unclear = int(stated is not None or 1 in signs) if 0 not in signs else 0
    factors = [unclear if sign is None else sign for sign in signs]
    words = {1: "applied", -1: "applied with the other sign", 0: "not applied"}
    text = "the scanner's drift table is {} to the columns, and {} to the rows, as the images show"
    findings.note_value("shifts", text.format(*map(words.get, factors)))
    return replace(settings, shifts=table * factors)


def correct_drift(scan: Scan, settings: Settings, findings: Findings) -> Scan:
    """Apply `shifts=auto`. A table of shifts is applied earlier, by `Views.scan`."""
    if not settings.find_shifts:
        return scan
    drift = _cached_drift(scan)
    across, down = np.abs(drift).max(0)
    findings.note_value("shifts", f"a drift of up to {across:.2f} columns and {down:.2f} rows")
    return undo_drift(scan, drift)


def retrieve_phase(scan: Scan, settings: Settings, findings: Findings) -> Scan:
    geometry, phase = scan.geometry, settings.phase
    if phase is None:
        return scan
    if "pixel" in findings.assumed and findings.origin("pixel") is Origin.DEFAULT:
        raise InputError(f"phase needs the size of a pixel, which {scan.name} lacks. Give pixel.")
    distance = phase.distance
    if distance is None:
        if geometry.beam == "parallel":
            raise InputError("phase needs distance: mm from the sample to the detector.")
        distance = geometry.source_detector - geometry.source_origin
    length = kernel_lengths(geometry, phase.delta_beta, phase.energy, distance)[1]
    findings.note("phase", f"the filter smooths over {length:.3g} pixels", logging.DEBUG)
    if not 0.05 < length < geometry.n_columns / 4:
        message = "%s: phase smooths over %.3g pixels. Check its units, keV and mm, and pixel."
        log.warning(message, scan.name, length)
    return paganin_filter(scan, phase.delta_beta, phase.energy, distance)


def correct_hardening(scan: Scan, settings: Settings, findings: Findings) -> Scan:
    if settings.hardening:
        return correct_beam_hardening(scan, settings.hardening)
    if not settings.find_hardening:
        return scan
    found = find_hardening(scan)
    if found.why_not:
        text = (
            f"not corrected, as {found.why_not}. Give coefficients, such as those that auto "
            "finds on a whole view of the same material"
        )
        findings.note("hardening", text, logging.WARNING)
        return scan
    if not found.coefficients:
        findings.note_value("hardening", "none to correct")
        return scan
    text = f"{list(found.coefficients)}, which removes a cupping of {100 * found.cupping:.0f} %"
    findings.note_value("hardening", text)
    return correct_beam_hardening(scan, found.coefficients, found.reach)


def _sign(listed: np.ndarray, seen: np.ndarray) -> int | None:
    """Return 1 if the images drift as listed, -1 if the other way, 0 if not, None if unclear."""
    misses = {sign: float(np.sqrt(np.mean((seen - sign * listed) ** 2))) for sign in (1, -1, 0)}
    best, second = sorted(misses, key=misses.__getitem__)[:2]
    return best if listed.std() > 0.05 and misses[best] < 0.7 * misses[second] else None


def _cached_drift(scan: Scan) -> np.ndarray:
    def compute() -> Arrays:
        from tomosr.pipeline.corrections.drift import find_drift  # torch is slow to import

        return {"drift": find_drift(scan)}

    return np.array(cached("drift", scan, compute)["drift"])
