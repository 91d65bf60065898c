"""How far a sample reaches beyond the sides of the detector, judged from its projections."""

import numpy as np

from tomosr.geometry import Scan

_FURTHEST = 1.5  # detector widths


def sample_views(scan: Scan) -> np.ndarray:
    """The indices of about a dozen views, spread over the scan's angles."""
    order = np.argsort(scan.geometry.angles, kind="stable")
    return np.sort(order[:: max(len(order) // 12, 1)])


def mean_profile(scan: Scan) -> np.ndarray:
    """The middle rows, averaged over a few views all round."""
    n_rows = scan.geometry.n_rows
    rows = slice(max(n_rows // 2 - 2, 0), n_rows // 2 + 2)
    return np.asarray(scan.projections[sample_views(scan), rows], float).mean((0, 1))


def overhangs(profile: np.ndarray, center: float) -> list[float | None]:
    """How far the sample reaches beyond the first and the last column, in detector widths.

    Each is None if the rows end in air on that side.

    The squared shadow of a cylinder falls linearly with the squared distance from its axis, so a
    line through the outer columns shows where the sample ends.
    """
    width = len(profile)
    distances = np.abs(np.arange(width) - center)
    count = max(width // 8, 3)
    found: list[float | None] = []
    for outer in (slice(count), slice(None, -count - 1, -1)):
        values, reach = profile[outer], distances[outer]
        if width < 8 or not values[0] > 0.05 * profile.max() > 0:
            found.append(None)
            continue
        slope = np.polyfit(reach**2, values**2, 1)[0]
        radius = np.sqrt(reach[0] ** 2 - values[0] ** 2 / slope) if slope < 0 else np.inf
        # A faint, flat edge is more often an uneven flat field than a very wide sample.
        furthest = _FURTHEST * values[0] / profile.max()
        found.append(float(min((radius - reach[0]) / width, furthest)))
    return found
