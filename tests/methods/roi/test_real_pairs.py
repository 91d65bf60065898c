"""The two real pairs, briefly trained, and scored on a part that was cut off beforehand."""

import re

import pytest

import tomosr
from benchmarks.quality import roi_real


@pytest.mark.parametrize(("name", "most"), [("sandstone", 0.65), ("flexray", 0.9)])
def test_a_real_pair_beats_cubic_where_the_zoom_never_looked(
    real_data, tmp_path, name, most, caplog
):
    pair = getattr(roi_real, name)(real_data, tmp_path)
    keys = [f"data.overview={pair.overview}", f"data.zooms=[{pair.zoom}]", "trainer.max_steps=200"]
    tomosr.run(["train", *keys, f"output={tmp_path}/run"])
    assert pair.error(roi_real.predicted(tmp_path / "run", pair)) < most * pair.error(pair.plain)
    assert not re.search("departs|clipped|curve|limit|structure", caplog.text)
