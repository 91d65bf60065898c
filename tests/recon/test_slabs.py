"""The iterative methods within `memory=`."""

import logging
from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.operators.balls import circular
from tomosr.geometry import Geometry, Grid, LazyProjections, Scan
from tomosr.io.volumes.read import read_volume
from tomosr.io.volumes.write import write_volume
from tomosr.operators.projector import Projector
from tomosr.recon.base import build_reconstruction
from tomosr.recon.sirt import SIRT
from tomosr.recon.slabs import Slabs
from tomosr.simulate.shapes import Ellipsoid, line_integrals
from tomosr.support.errors import InputError

CONTRAST = 0.05
ROD = [
    Ellipsoid((0, 0, 0), (400, 7, 8), CONTRAST),
    *(
        Ellipsoid((z, 2 * np.sin(z), 2 * np.cos(z)), (2, 4, 4), -CONTRAST)
        for z in range(-44, 45, 8)
    ),
]
METHODS = {
    "sirt": ({"iterations": 30}, "1.1MB"),
    "art": ({"iterations": 3}, "1MB"),
    "cgls": ({"iterations": 12}, "1.3MB"),
    "tv": ({"iterations": 60, "weight": 0.05}, "1.6MB"),
}


def tall(**keys):
    """Its top and bottom rays climb at 10 degrees."""
    usual = {"n_rows": 96, "n_columns": 20, "pixel": 1.0, "angles": np.arange(0, 360, 18.0)}
    return circular(**usual | {"source_origin": 272, "source_detector": 272} | keys)


def helix():
    geometry = tall(n_rows=12, angles=np.arange(0, 3600, 24.0))
    vectors = geometry.vectors.copy()
    vectors[:, [2, 5]] += np.linspace(-42, 42, len(vectors))[:, None]
    return Geometry.from_vectors(beam="cone", vectors=vectors, n_rows=12, n_columns=20)


@cache
def rod():
    return Scan(tall(), line_integrals(ROD, tall(), 2))


def solved(name, scan, memory=None, **keys):
    recon = build_reconstruction({"name": name} | METHODS[name][0] | keys, memory=memory)
    return recon(scan, scan.geometry.default_grid())


def assert_agree(parts, whole):
    """In every slice, so at the seams too."""
    assert len(parts.spans()) > len(whole.spans()) == 1
    difference = (parts.load() - whole.load()) / CONTRAST
    assert np.sqrt(np.mean(difference**2, (1, 2))).max() < 0.01


@pytest.mark.parametrize("name", METHODS)
def test_slabs_agree_with_the_whole(name):
    assert_agree(solved(name, rod(), METHODS[name][1]), solved(name, rod()))


@pytest.mark.parametrize(
    ("geometry", "memory"),
    [(helix(), "1.2MB"), (tall(roll=3, tilt=2), "1.2MB"), (tall(n_columns=12), "0.8MB")],
    ids=["helix", "rolled", "too narrow"],
)
def test_slabs_of_other_scans(geometry, memory):
    scan = Scan(geometry, line_integrals(ROD, geometry, 2))
    assert_agree(solved("sirt", scan, memory), solved("sirt", scan))


def test_each_slab_takes_its_part_of_start_and_mask():
    rng, shape = np.random.default_rng(0), rod().geometry.default_grid().shape
    start, mask = CONTRAST * rng.random(shape), rng.random(shape) < 0.9
    for keys in ({"start": start}, {"start": start, "mask": mask}):
        keys["iterations"] = 2
        assert_agree(solved("sirt", rod(), "1.1MB", **keys), solved("sirt", rod(), **keys))


@settings(max_examples=15, deadline=None)
@given(
    beam=st.sampled_from(["cone", "fan", "parallel"]),
    lean=st.sampled_from([0, 4]),
    first=st.integers(0, 90),
)
def test_a_slab_holds_every_ray_of_its_slices_and_every_voxel_of_its_rays(beam, lean, first):
    geometry = tall(beam=beam, roll=lean, tilt=lean * (beam != "fan"), angles=[0, 50, 135, 260])
    grid = Grid((96, 20, 20), 1)
    slab = Slabs(geometry, grid, lambda *_: 0, None).around(range(first, first + 6))
    project, marks = Projector(geometry, grid), np.zeros((2, *grid.shape), np.float32)
    marks[0, first : first + 6] = marks[1] = 1
    marks[1, slab.solved.start : slab.solved.stop] = 0
    kept, left_out = project(marks).numpy()
    assert kept[:, slab.rows].sum() == pytest.approx(kept.sum(), rel=1e-5)
    assert left_out[:, slab.rows].sum() < 0.002 * kept.sum()  # what interpolation spills
    assert len(slab.solved) < 45


def test_a_resumed_run_solves_only_what_is_missing_and_gives_the_same(tmp_path, monkeypatch):
    bands, geometry = [], rod().geometry

    def read(views, rows):
        if len(views) == geometry.n_views and rows.stop - rows.start > 4:
            bands.append(rows)
        return rod().projections[views, rows]

    scan, path = Scan(geometry, LazyProjections(geometry.shape, read)), tmp_path / "out.h5"
    expected = solved("sirt", scan, "1MB", iterations=2).load()
    every, solve = list(bands), SIRT.solve
    assert len(every) > 2
    assert max(rows.stop - rows.start for rows in every) < 0.7 * geometry.n_rows

    def until_the_last(self, system, volume):
        if bands[-1] == every[-1]:
            raise KeyboardInterrupt
        return solve(self, system, volume)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(SIRT, "solve", until_the_last)
        write_volume(path, solved("sirt", scan, "1MB", iterations=2))
    bands.clear()
    write_volume(path, solved("sirt", scan, "1MB", iterations=2), resume=True)
    assert every[0] not in bands
    np.testing.assert_array_equal(read_volume(path).load(), expected)


def test_says_what_slabs_cost_and_when_they_cannot_help(caplog):
    with caplog.at_level(logging.INFO):
        solved("sirt", rod(), "1.1MB")
    assert "slabs to fit memory=" in caplog.text
    with pytest.raises(InputError, match=r"even in slabs of \d+ slices.* needs \d+ kB.*recon=fdk"):
        solved("sirt", rod(), "200kB")
