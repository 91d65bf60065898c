import shutil
from collections import Counter
from types import SimpleNamespace

import h5py
import imagecodecs
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tomosr.io.stacks.decoded import DecodedRows
from tomosr.io.stacks.open import open_stack

FRAMES = np.random.default_rng(0).integers(0, 60000, (3, 12, 5)).astype(np.uint16)
BANDS = st.tuples(st.integers(0, 2), st.integers(0, 11), st.integers(1, 11))


@given(st.lists(BANDS, max_size=20), st.sampled_from([1, 4, 12]))
def test_any_bands_are_right_and_a_repeat_decodes_nothing(bands, strip):
    decoded, calls = DecodedRows(FRAMES.shape, FRAMES.dtype), []
    for frame, start, count in bands:

        def decode(rows, frame=frame):
            calls.append(frame)
            first = rows.start // strip * strip
            return first, FRAMES[frame, first : -(-rows.stop // strip) * strip]

        rows = slice(start, min(start + count, 12))
        np.testing.assert_array_equal(decoded.read(frame, rows, decode), FRAMES[frame, rows])
        np.testing.assert_array_equal(decoded.read(frame, rows, None), FRAMES[frame, rows])
    assert strip < 12 or len(calls) == len(set(calls))


def read_in_bands(folder, monkeypatch):
    """How often each PNG was decoded."""
    for number, frame in enumerate(FRAMES):
        (folder / f"{number}.png").write_bytes(imagecodecs.png_encode(frame))
    stack, decode, seen = open_stack(folder), imagecodecs.png_decode, []
    monkeypatch.setattr(imagecodecs, "png_decode", lambda data: seen.append(data) or decode(data))
    bands = [stack[:, start : start + 3] for start in range(0, 12, 3)]
    np.testing.assert_array_equal(np.concatenate(bands, 1), FRAMES)
    return list(Counter(seen).values())


def test_pngs_are_decoded_once(tmp_path, monkeypatch):
    assert read_in_bands(tmp_path, monkeypatch) == [1, 1, 1]


def test_a_full_disk_only_costs_time(tmp_path, monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=100))
    assert read_in_bands(tmp_path, monkeypatch) == [4, 4, 4]


def test_many_stacks_share_a_few_files_and_stay_right():
    stacks = [DecodedRows(FRAMES.shape, FRAMES.dtype) for _ in range(40)]
    for rows in (slice(0, 4), slice(2, 9)):
        for i, stack in enumerate(stacks):
            found = stack.read(0, rows, lambda _, i=i: (0, FRAMES[0] + i))
            np.testing.assert_array_equal(found, FRAMES[0, rows] + i)
    assert sum(stack._spill.file is not None for stack in stacks) == 16


@pytest.mark.parametrize("name", ["packed", "virtual"])
def test_compressed_hdf5_frames_are_decoded_once(tmp_path, monkeypatch, name):
    with h5py.File(tmp_path / "a.h5", "w") as root:
        root.create_dataset("packed", data=FRAMES, chunks=(1, 8, 5), compression="gzip")
        layout = h5py.VirtualLayout(FRAMES.shape, FRAMES.dtype)
        layout[:] = h5py.VirtualSource(root["packed"])
        root.create_virtual_dataset("virtual", layout)
    stack, get, asked = open_stack(tmp_path / f"a.h5:/{name}"), h5py.Dataset.__getitem__, []
    monkeypatch.setattr(h5py.Dataset, "__getitem__", lambda d, i: asked.append(i) or get(d, i))
    bands = [stack[:, start : start + 3] for start in range(0, 12, 3)]
    np.testing.assert_array_equal(np.concatenate(bands, 1), FRAMES)
    assert len(asked) == 3 * 2
