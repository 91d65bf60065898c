"""The views that a volume of flat voxels can be expected to give.

Averaging the sample over each voxel blurs it by a voxel's width, and projecting flat voxels does so
again. So the true volume casts softer shadows than the sample does. Fitted to the views as they
are, least squares makes up for that with a volume sharper than the truth, which rings at edges.
"""

import numpy as np
from scipy import fft

from tomosr.geometry import Grid, Scan
from tomosr.geometry.lazy import batches
from tomosr.operators import detector


def softened(scan: Scan, grid: Grid) -> Scan:
    """The scan, blurred to match the projections of the true volume on `grid`."""
    geometry, pixels = scan.geometry, scan.geometry.default_grid().voxel_size
    # The projector interpolates linearly to a detector that is not upright: one more such blur.
    level = detector.levelled(geometry, grid)
    is_resampled = not detector.is_steep(level) and detector.upright(level) is not level
    gains = []
    for axis, count in ((0, geometry.n_rows), (2, geometry.n_columns)):
        cycles = np.arange(count) / (2 * count)  # a pixel, of each term of a cosine transform
        gain = np.sinc(np.minimum(cycles * grid.voxel_size[axis] / pixels[axis], 1)) ** 2
        gains.append(gain * np.sinc(cycles) ** 2 if is_resampled else gain)
    gain = np.outer(*gains).astype(np.float32)
    result = np.empty(geometry.shape, np.float32)
    for some in batches(geometry.n_views, gain.size, 2**18, 1):
        spectra = fft.dctn(scan.projections[some], axes=(1, 2))
        result[some] = fft.idctn(spectra * gain, axes=(1, 2))
    return Scan(geometry, result, scan.name)
