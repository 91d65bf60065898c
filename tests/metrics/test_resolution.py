import numpy as np
import pytest
from scipy import fft

from tomosr.metrics.resolution import resolution


@pytest.mark.parametrize("shape", [(1, 128, 128), (24, 64, 80)])
@pytest.mark.parametrize("period", [0.4, 0.8])
def test_resolution_is_where_the_true_detail_ends(shape, period):
    reference, other = np.random.default_rng(0).normal(size=(2, *shape))
    frequency = np.sqrt(sum(each**2 for each in np.ix_(*(fft.fftfreq(n, 0.1) for n in shape))))
    volume = fft.ifftn(np.where(frequency < 1 / period, fft.fftn(reference), fft.fftn(other))).real
    assert resolution(volume, reference, (0.1,) * 3) == pytest.approx(period, 0.08)
    assert resolution(3 * reference + 1, reference, (0.1,) * 3) == pytest.approx(0.2)
