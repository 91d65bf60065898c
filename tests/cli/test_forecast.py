import logging
from pathlib import Path

import pytest

from tomosr import Grid
from tomosr.cli.forecast import Forecast
from tomosr.io.volumes.encoding import Encoding


@pytest.fixture
def told(caplog):
    """The messages of a job whose slabs end at these times."""
    caplog.set_level(logging.INFO)

    def run(side, times, slabs, dtype="float32", **options):
        grid, clock = Grid((side,) * 3, 1), iter([0, *times]).__next__
        forecast = Forecast(
            Path("v.h5"), grid, Encoding(dtype), ["skip=air"], clock=clock, **options
        )
        forecast.tell_size()
        for done in range(len(times) + 1):
            forecast.on_slab(done / slabs)
        return caplog.messages

    return run


def test_the_size_comes_before_any_work_with_the_keys_that_lessen_it(told):
    (message,) = told(4096, [], 100)
    for part in (
        "4096 x 4096 x 4096",
        "275 GB",
        "uint16 (137 GB)",
        "uint8 (68.7 GB)",
        "grid.shape",
    ):
        assert part in message


def test_the_time_leaves_out_the_warm_up_and_is_told_once(told):
    size, time = told(100, range(10, 100, 2), 303)
    assert "4 MB" in size
    assert "about 10 minutes" in time and "skip=air" in time


def test_a_time_that_was_far_off_is_corrected(told):
    _, first, *_, last = told(1000, [60, 120, 180, 1380, 2580], 101)
    assert "100 minutes" in first and "12 hours" in last


def test_a_series_counts_all_its_scans(told):
    size, time = told(500, [60], 2, "uint8", later=9)
    assert "and 9 more" in size and "1.25 GB before compression" in size and "uint16" not in size
    assert "19 minutes" in time


def test_a_short_job_and_a_second_rank_say_nothing(told):
    assert not told(100, [8, 10, 12, 14, 16], 6)
    assert not told(4096, [60, 120], 100, speaks=False)
