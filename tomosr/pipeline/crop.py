"""The keys `views`, `rows`, `columns` and `bin`, which apply after everything else."""

import numpy as np

from tomosr.geometry import Scan
from tomosr.pipeline.settings.schema import Crop
from tomosr.pipeline.views import Views
from tomosr.support.errors import InputError


def crop_scan(scan: Scan, crop: Crop, views: np.ndarray | None = None) -> Scan:
    """Return `scan` cropped and then binned. Indices in `views` take the place of `crop.views`."""
    which = crop.views if views is None else views
    if which is not None or crop.rows or crop.columns:
        whole = slice(None)
        scan = scan.select(
            whole if which is None else which, crop.rows or whole, crop.columns or whole
        )
    width = scan.geometry.n_columns
    if crop.bin > width:
        raise InputError(f"bin={crop.bin} is more than the {width} columns of {scan.name}.")
    return scan.binned(crop.bin) if crop.bin > 1 else scan


def crop_kept_views(scan: Scan, crop: Crop, views: Views) -> Scan:
    """As `crop_scan`, but `crop.views` counts all the frames, also those that were left out."""
    count = len(views.projections)
    wanted = np.arange(count)[crop.views or slice(None)]
    wanted = wanted[np.isin(wanted, views.kept)]
    views.tally.expect(wanted, crop.rows or slice(None))
    if crop.views and len(views.kept) < count:
        return crop_scan(scan, crop, np.searchsorted(views.kept, wanted))
    return crop_scan(scan, crop)
