"""Paganin's phase retrieval, for a sample of one material."""

import numpy as np

from tomosr.geometry import Geometry, LazyProjections, Scan
from tomosr.geometry.lazy import batches
from tomosr.support.cache import digest

_WAVELENGTH_AT_1_KEV = 1.239841984e-6  # mm
_REACH = 10  # lengths of the kernel; it has then fallen below a ten-thousandth


def paganin_filter(scan: Scan, delta_beta: float, energy: float, distance: float) -> Scan:
    """Return the scan without its Fresnel fringes, as line integrals of attenuation.

    Paganin et al., Journal of Microscopy 206, 33 (2002).

    `energy` is in keV, and `distance` in mm from the sample to the detector.
    """
    from scipy import fft  # slow to import

    source, (_, height, width) = scan.projections, scan.geometry.shape
    lengths = kernel_lengths(scan.geometry, delta_beta, energy, distance)
    down, across = (
        min(int(_REACH * length) + 16, 8 * size) if size > 1 else 0
        for length, size in zip(lengths, (height, width), strict=True)
    )
    padded_width = fft.next_fast_len(width + 2 * across, real=True)
    waves = 2 * np.pi * fft.fftfreq(2 * down + 1)[:, None], 2 * np.pi * fft.rfftfreq(padded_width)
    # Cut to a fixed number of rows, the kernel gives any slab the values of a whole image.
    kernel = fft.ifft(1 / (1 + (lengths[0] * waves[0]) ** 2 + (lengths[1] * waves[1]) ** 2), axis=0)
    kernel = fft.fftshift(kernel.real, 0).astype(np.float32)

    def read(views: np.ndarray, rows: slice) -> np.ndarray:
        count = rows.stop - rows.start
        first, last = max(rows.start - down, 0), min(rows.stop + down, height)
        size = fft.next_fast_len(count + 2 * down)
        top = first - (rows.start - down)
        margins = (top, size - top - (last - first)), (across, padded_width - width - across)
        response = fft.fft(kernel, size, 0)
        result = np.empty((len(views), count, width), np.float32)
        for batch in batches(len(views), (last - first) * width):
            for image, out in zip(source[views[batch], first:last], result[batch], strict=True):
                light = np.exp(-image)
                spectrum = fft.rfft2(np.pad(light, margins, "edge")) * response
                smooth = fft.irfft2(spectrum, (size, padded_width))
                out[:] = -np.log(smooth[2 * down :, across:][:count, :width].clip(1e-6))
        return result

    fingerprint = digest(source, "phase", lengths)
    return Scan(scan.geometry, LazyProjections(scan.geometry.shape, read, fingerprint), scan.name)


def kernel_lengths(
    geometry: Geometry, delta_beta: float, energy: float, distance: float
) -> tuple[float, float]:
    """Return the distance over which the filter smooths, in (rows, columns).

    A cone beam acts as a parallel one whose distance and pixels shrink by the magnification.
    """
    scale = geometry.magnification
    length = np.sqrt(delta_beta * _WAVELENGTH_AT_1_KEV / energy * distance / scale / (4 * np.pi))
    return float(length * scale / geometry.pixel[0]), float(length * scale / geometry.pixel[1])
