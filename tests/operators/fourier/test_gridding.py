import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from tomosr.operators.fourier.gridding import Gridding


@settings(max_examples=12)
@given(st.integers(1, 25), st.integers(1, 25), st.integers(0, 2**16))
def test_both_directions_equal_the_plain_sum_of_waves(height, width, seed):
    rng, period, count = np.random.default_rng(seed), 1400, 1100

    def complex_noise(*shape):
        return (rng.normal(size=(*shape, 2)) @ (1, 1j)).astype(np.complex64)

    waves, response = complex_noise(3, period // 2 + 1), complex_noise(3, count)
    lines = rng.uniform(-2, 2, (3, 3)) / (period, period, 1)
    lines[0, rng.integers(2)] = 0  # along an axis, where the two halves of the spectrum meet
    along = np.einsum(
        "la,ayx->lyx", lines, [*np.indices((height, width)), np.ones((height, width))]
    )
    terms = response[..., None, None] * np.exp(
        2j * np.pi * np.arange(count)[:, None, None] * along[:, None]
    )

    gridding, image = Gridding((height, width)), np.empty((height, width), np.float32)
    spectrum = gridding.zeros()
    gridding.spread(spectrum, waves, response, lines)
    gridding.image(spectrum, image)
    repeated = np.hstack([waves, waves[:, -2:0:-1].conj()])[:, :count]
    expected = 2 * np.einsum("lk,lkyx->yx", repeated, terms).real
    typical = np.linalg.norm(repeated * response) * 2**0.5
    assert np.abs(image - expected).max() < 3e-3 * typical

    other, found = rng.normal(size=image.shape).astype(np.float32), np.zeros_like(waves)
    gridding.sample(gridding.spectrum(other), found, response, lines)
    difference = 2 * np.vdot(found, waves).real - np.vdot(other, image)
    assert abs(difference) < 1e-4 * typical * np.linalg.norm(other)
