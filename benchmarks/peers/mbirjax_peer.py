"""mbirjax on a circular cone-beam scan whose axis and source are at the detector's middle."""

import numpy as np

from tomosr.geometry import Scan


def reconstruct(scan: Scan, sharpness: float) -> np.ndarray:
    """The volume (z, y, x) on the scan's default grid, in 1/mm."""
    import mbirjax

    geometry, grid = scan.geometry, scan.geometry.default_grid()
    distances = geometry.source_detector, geometry.source_origin
    model = mbirjax.ConeBeamModel(geometry.shape, np.radians(geometry.angles), *distances)
    model.set_params(delta_det_row=geometry.pixel[0], delta_det_channel=geometry.pixel[1])
    model.auto_set_recon_geometry()
    model.set_params(recon_shape=(*grid.shape[1:], grid.shape[0]), sharpness=sharpness, verbose=0)
    volume, _ = model.recon(np.asarray(scan.projections), print_logs=False)
    return np.asarray(volume).transpose(2, 0, 1)[:, ::-1]  # its source lies toward +y
