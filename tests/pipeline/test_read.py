import numpy as np
import pytest

from tests.io.scanner import bead_images, counts
from tomosr.pipeline.findings import Origin
from tomosr.pipeline.read import open_scan

KEYS = {"white": 5e4, "source_origin": 50, "source_detector": 200, "pixel": 0.5}


@pytest.fixture
def reading(tmp_path):
    np.save(tmp_path / "views.npy", counts(bead_images(4 * np.arange(90), center=21.5)))
    keys = KEYS | {"angles": {"step": -4}, "center": "auto", "drop": [3]}
    return open_scan(tmp_path / "views.npy", keys)


def test_each_setting_has_its_origin(reading):
    origins = [reading.findings.origin(key) for key in ("pixel", "center", "roll")]
    assert origins == [Origin.TYPED, Origin.FOUND, Origin.DEFAULT]


def test_what_a_file_states_comes_from_its_header(real_data):
    findings = open_scan(real_data / "parallel_tooth/tooth.h5", {}).findings
    assert findings.origin("angles") is Origin.HEADER


def test_other_settings_can_be_tried_on_the_same_views(reading):
    other = reading.views.scan(reading.settings.with_circle(reverse=True, center=10.0))
    assert other.geometry.center == pytest.approx(10)
    np.testing.assert_allclose(other.geometry.angles, -reading.scan.geometry.angles)
    np.testing.assert_array_equal(other.projections[:], reading.scan.projections[:])
    assert not reading.settings.circle.reverse
