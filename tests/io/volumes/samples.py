"""A small volume, the ways in which a file may store it, and checks that suit any format."""

from itertools import permutations

import numpy as np
import pytest
from hypothesis import strategies as st

from tomosr.io.volumes.read import is_volume, read_volume
from tomosr.support.errors import InputError

VALUES = np.random.default_rng(0).integers(1, 100, (5, 6, 8))
VOXEL, CENTER = np.array([0.5, 0.25, 0.125]), np.array([30.0, -4.0, 2.5])

TYPES = st.sampled_from(["u1", "<i2", ">i2", ">u2", "<i4", "<f4", ">f8"])
LAYOUTS = st.tuples(st.sampled_from(list(permutations(range(3)))), st.sets(st.integers(0, 2)))
UPRIGHT = ((0, 1, 2), set())


def stored_as(order, flips):
    """The array as such a file holds it, its first voxel's (x, y, z), and a step for each axis."""
    axes = [
        (np.arange(n) - (n - 1) / 2) * d + c
        for n, d, c in zip(VALUES.shape, VOXEL, CENTER, strict=True)
    ]
    z, y, x = np.meshgrid(*axes, indexing="ij")
    array, *places = (np.flip(each, tuple(flips)).transpose(order) for each in (VALUES, x, y, z))
    points = np.stack(places, -1)
    steps = np.array([points[1, 0, 0], points[0, 1, 0], points[0, 0, 1]]) - points[0, 0, 0]
    return array, points[0, 0, 0], steps


def assert_reads(path, values=VALUES, voxel=VOXEL, center=CENTER, atol=0):
    assert is_volume(path)
    volume = read_volume(path)
    np.testing.assert_allclose(volume.grid.voxel_size, np.broadcast_to(voxel, 3), 1e-5)
    np.testing.assert_allclose(volume.grid.center, np.broadcast_to(center, 3), atol=1e-4)
    for start, stop in ((len(values) - 1, len(values)), (0, 1), (0, len(values))):
        found = volume.read(start, stop)
        assert found.dtype == np.float32
        np.testing.assert_allclose(found, values[start:stop], 1e-6, atol)


def assert_cuts_are_refused(path, file=None, shares=(0, 0.02, 0.3, 0.6, 0.9)):
    """Refused on opening, with the name of the file that was cut."""
    file = file or path
    content = file.read_bytes()
    for share in shares:
        file.write_bytes(content[: int(share * len(content))])
        with pytest.raises(InputError, match=file.name):
            read_volume(path)
    file.write_bytes(content)
