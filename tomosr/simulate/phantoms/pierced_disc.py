"""A plastic disc with many irregular holes, scanned over a short arc by a lab's fan beam."""

from dataclasses import dataclass

import numpy as np
from skimage.draw import polygon2mask

from tomosr.geometry import Geometry, Scan, Volume
from tomosr.simulate.base import Phantom, Simulation
from tomosr.simulate.scanner import optical_blur, photon_noise
from tomosr.support.errors import InputError

WIDTH = 80.0  # mm, of the field of view
RAYS = 4  # through each pixel
SPECTRUM = ((0.3, 2.2), (0.4, 1.0), (0.3, 0.6))  # shares of the beam, and relative attenuations
CORNERS = 48  # of a hole's outline


@dataclass(frozen=True, kw_only=True)
class PiercedDisc(Phantom):
    """conf/phantom/pierced_disc.yaml explains the keys.

    The disc's size, place and material, and where the arc begins, all follow from the seed.
    """

    size: int = 512
    arc: float = 60
    step: float = 0.5
    holes: int = 14
    oval: float = 1.0
    photons: float | None = 30000

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_whole(size=32, holes=0)
        self._check_positive("arc", "step", "oval")
        if self.oval > 1:
            raise InputError(f"phantom.oval={self.oval} must be at most 1, which is a circle.")

    def simulate(self) -> Simulation:
        rng = np.random.default_rng(self.seed)
        outlines, level = self._outlines(rng), rng.uniform(0.02, 0.04)
        geometry = Geometry.circular(
            beam="fan",
            angles=rng.uniform(0, 360) + np.arange(0, self.arc + self.step / 2, self.step),
            n_rows=1,
            n_columns=self.size,
            pixel=1.4 * WIDTH / self.size,
            source_origin=400,
            source_detector=560,
        )
        fine = geometry.resampled(1, RAYS * self.size)
        paths = _chords(outlines[0], fine) - sum(_chords(each, fine) for each in outlines[1:])
        light = sum(share * np.exp(-level * factor * paths) for share, factor in SPECTRUM)
        light = optical_blur(np.reshape(light, (*geometry.shape, RAYS)).mean(3), 0.6)
        measured = photon_noise(-np.log(light), self.photons, rng) + np.float32(
            rng.uniform(0, 0.02)
        )

        grid = geometry.default_grid()
        corners = [np.c_[each.imag, each.real] / grid.voxel_size[2] for each in outlines]
        disc, *holes = (
            polygon2mask(grid.shape[1:], each + (self.size - 1) / 2) for each in corners
        )
        labels = (disc & ~np.any(holes, 0))[None].astype(np.uint8)
        truth = Volume.from_array(np.float32(level) * labels, grid, labels=labels)
        return Simulation({"scan": Scan(geometry, measured)}, {"truth": truth})

    def _outlines(self, rng: np.random.Generator) -> list[np.ndarray]:
        """The disc's and then each hole's corners, anticlockwise, as x + iy in mm."""
        radius, turn = WIDTH * rng.uniform(0.4, 0.45), np.exp(2j * np.pi * rng.random())
        center = complex(*rng.uniform(-0.02, 0.02, 2) * WIDTH)
        sites = np.sqrt(rng.random(1)) * 0.7 + 0j
        while len(sites) < self.holes:  # of a few random places, the emptiest
            tried = 0.75 * np.sqrt(rng.random(5)) * np.exp(2j * np.pi * rng.random(5))
            sites = np.append(sites, tried[np.abs(tried[:, None] - sites).min(1).argmax()])
        rim = np.exp(2j * np.pi * np.arange(720) / 720)
        shapes = [rim, *(_hole(sites, index, rng) for index in range(self.holes))]
        return [center + radius * turn * (s.real + 1j * self.oval * s.imag) for s in shapes]


def _hole(sites: np.ndarray, index: int, rng: np.random.Generator) -> np.ndarray:
    """A lobed shape that fills much of its site's Voronoi cell, in a disc of radius 1."""
    site, angles = sites[index], 2 * np.pi * np.arange(CORNERS) / CORNERS
    directions, others = np.exp(1j * angles), np.delete(sites, index) - site
    along = (site * directions.conj()).real
    reach = np.sqrt(along**2 + 0.9**2 - abs(site) ** 2) - along
    for other in others:
        approach = np.maximum((other * directions.conj()).real / abs(other), 1e-6)
        reach = np.minimum(reach, (abs(other) / 2 - 0.015) / approach)
    lobes = 1 + np.cos(rng.integers(2, 6) * angles + rng.uniform(0, 2 * np.pi))
    return site + directions * reach.clip(0) * rng.uniform(0.65, 0.9) * (
        1 - 0.25 * rng.random() * lobes
    )


def _chords(corners: np.ndarray, geometry: Geometry) -> np.ndarray:
    """The exact length of each (view, column) ray within a polygon."""
    lengths = np.zeros((geometry.n_views, geometry.n_columns))
    for view, row in enumerate(lengths):
        source, directions = geometry.parts[0, view], geometry.rays(view, 0, np.arange(len(row)))[1]
        rays = directions[:, 0] + 1j * directions[:, 1]
        starts, columns = (
            corners - complex(*source[:2]),
            np.c_[corners.real, corners.imag, 0 * corners.real],
        )
        columns = geometry.select([view]).project(columns)[1][0]
        # An edge adds its distance to the rays that leave through it, and takes it from the others.
        first = np.ceil(columns).astype(int).clip(0, len(row))
        counts = np.roll(first, -1) - first
        edge = np.repeat(np.arange(len(corners)), np.abs(counts))
        ray = (
            np.minimum(first, first + counts)[edge]
            + np.arange(len(edge))
            - np.searchsorted(edge, edge)
        )
        sides = (np.roll(starts, -1) - starts)[edge]
        distances = (starts[edge].conj() * sides).imag / (rays[ray].conj() * sides).imag
        np.add.at(row, ray, -np.sign(counts[edge]) * distances)
    return lengths
