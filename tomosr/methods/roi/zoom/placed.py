"""A zoom in its true place: the overview's voxels that it shows, and its fine values there."""

import json
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any

import numpy as np

from tomosr.geometry import Grid, Scan, Volume
from tomosr.methods.roi.overview import Overview, Source, native_grid
from tomosr.methods.roi.zoom.matching import Match, match
from tomosr.methods.roi.zoom.preview import filled, without_marker
from tomosr.methods.roi.zoom.region import (
    MIN_SIDE,
    RIM,
    Cylinder,
    check_size,
    outside_error,
    useful_columns,
)
from tomosr.methods.roi.zoom.registration.placement import Placement
from tomosr.methods.roi.zoom.target import ScanTarget, volume_target
from tomosr.support.cache import cached
from tomosr.support.errors import InputError


@dataclass(frozen=True, eq=False)
class PlacedZoom:
    """`zoom` has NaN for any padding, and `found` is how it matches the overview."""

    overview: Overview
    zoom: Source
    found: Match

    @classmethod
    def find(
        cls, overview: Overview, zoom: Source, register: bool = True, rise: float | None = None
    ) -> "PlacedZoom":
        """Return the zoom in its place. `rise` is how far the stage moved, in mm, if known."""
        key, masked = (overview, zoom, register, rise), None
        if isinstance(zoom, Volume) and (unpadded := without_marker(zoom)):
            masked = usable_part(unpadded, overview)
        zoom = usable_part(zoom, overview)
        check_size(zoom, overview)

        def compute() -> dict[str, np.ndarray]:
            best = match(overview, zoom, masked, register, rise)
            fields = {name: np.array([value]) for name, value in asdict(best.placement).items()}
            return fields | {
                "masks": np.array([best.valid, best.clipped]),
                "grid": np.array([best.grid.voxel_size, best.grid.center]),
                "notes": np.array([json.dumps([best.doubts, best.clipped_at, best.is_padded])]),
            }

        stored = dict(cached("placement", (*key, zoom.name), compute))
        valid, clipped = np.array(stored.pop("masks"))
        grid, notes = Grid(valid.shape, *stored.pop("grid")), json.loads(stored.pop("notes")[0])
        fields: Any = {k: np.array(v[0]) if v.ndim > 1 else v.item() for k, v in stored.items()}
        found = Match(Placement(**fields), valid, grid, clipped, *notes)
        return cls(overview, masked if masked and found.is_padded else zoom, found)

    @property
    def placement(self) -> Placement:
        return self.found.placement

    @property
    def report(self) -> dict[str, Any]:
        found = self.placement
        shift = (
            found.to_overview(np.array(native_grid(self.zoom).center))
            - native_grid(self.zoom).center
        )
        return {
            "shift": shift.round(12).tolist(),
            "shift_voxels": (shift.round(12) / self.overview.grid.voxel_size).tolist(),
            "rotation": found.degrees.round(9).tolist(),
            "upside_down": found.upside_down,
            "scale": found.scale,
            "gain": found.gain,
            "correlation": found.match,
            "clipped_at": list(self.found.clipped_at),
        }

    @cached_property
    def region(self) -> tuple[np.ndarray, np.ndarray]:
        """The start and stop of the overview's voxels that it shows."""
        whole, own = self.overview.grid, native_grid(self.zoom)
        low, high = self.overview.box_around(self.placement.to_overview(own.corners[:, ::-1]))
        low, high = np.maximum(low, 0), np.minimum(high, whole.shape)
        if (high <= low).any():
            raise outside_error(self.zoom, self.overview)
        seen = [np.zeros(size, bool) for size in high - low]
        for z in range(0, high[0] - low[0], 16):  # a large region's mask would fill memory
            first, last = (low[0] + z, *low[1:]), (min(low[0] + z + 16, high[0]), *high[1:])
            mask = self.trusted(whole.box(first, last))
            seen[0][z : z + 16] = mask.any((1, 2))
            seen[1] |= mask.any((0, 2))
            seen[2] |= mask.any((0, 1))
        if min(each.sum() for each in seen[1:]) < MIN_SIDE:
            raise outside_error(self.zoom, self.overview)
        start, last = np.array([np.flatnonzero(each)[[0, -1]] for each in seen]).T
        return low + start, low + last + 1

    def trusted(self, grid: Grid) -> np.ndarray:
        """Return which voxels of a grid in the overview's frame the zoom shows well."""
        if isinstance(self.zoom, Scan):
            view, whole = self._scan_target.view, self.overview.grid
            rim = RIM * self._scan_target.factor * whole.voxel_size[1] / grid.voxel_size[1]
            mask = view.slices(grid)[:, None, None] & view.section(grid, rim)
        else:
            mask = self.placement.moved_mask(self.found.valid, self.found.grid, grid)
        if isinstance(self.overview.source, Scan):
            whole = self.overview.grid
            mask = mask & Cylinder(np.array(whole.center), whole.size / 2).section(grid)
        return mask

    def clipped_on(self, grid: Grid) -> np.ndarray:
        """Return which voxels of a grid in the overview's frame hold clipped values."""
        if not self.found.clipped_at:
            return np.zeros(grid.shape, bool)
        return ~self.placement.moved_mask(~self.found.clipped, self.found.grid, grid)

    def fine(self, grid: Grid) -> np.ndarray:
        """Return the zoom's values on a grid in the overview's frame, with the overview's gain."""
        if isinstance(self.zoom, Scan):
            return self._scan_target.on(grid)
        return volume_target(filled(self.zoom), self.placement, grid)

    @cached_property
    def _scan_target(self) -> ScanTarget:
        assert isinstance(self.zoom, Scan)
        return ScanTarget(self.overview, self.placement.corrected(self.zoom), self.placement.gain)


def zoom_factors(coarse: Grid, zooms: Sequence[Source], factor: int | None) -> tuple[int, int, int]:
    """Fine voxels to a coarse one, as (z, y, x): `factor`, or the magnification ratio rounded."""
    ratios = np.divide(coarse.voxel_size, [native_grid(zoom).voxel_size for zoom in zooms])
    for zoom, ratio in zip(zooms, ratios[:, 2], strict=True):
        if ratio + 1e-6 < (0.95 if factor else 1.5):
            raise InputError(
                f"{zoom.name} is magnified {ratio:.2f} times as much as the overview, and 1.5 is "
                "needed. Check data.overview against data.zooms, and their pixel and distances."
            )
    along, _, across = np.median(ratios, axis=0)
    k = factor or int(across + 0.5 + 1e-6)
    # A fan beam is not magnified along z.
    return 1 if coarse.shape[0] == 1 else max(round(k * along / across), 1), k, k


def usable_part(zoom: Source, overview: Overview) -> Source:
    """Return the columns about the axis; for a 2D overview, the mean of the rows it covers."""
    own, grid = native_grid(zoom), overview.grid
    if own.shape[0] == 1 < grid.shape[0]:
        raise InputError(
            f"{zoom.name} is 2D, but the overview is 3D. Give the zoom more rows, or keep one row "
            "of the overview with rows: [start, stop]."
        )
    if isinstance(zoom, Scan):
        zoom = zoom.select(columns=useful_columns(zoom.geometry))
    if not grid.shape[0] == 1 < own.shape[0]:
        return zoom
    thickness = grid.voxel_size[0]
    distances = np.abs(own.coordinates(0) - grid.center[0])
    rows = np.flatnonzero(distances <= max(thickness / 2, distances.min()))
    if isinstance(zoom, Volume):
        image = zoom.read(rows[0], rows[-1] + 1).mean(0, keepdims=True)
        return Volume.from_array(image, own.slab(rows[0], rows[0] + 1), name=zoom.name)
    band = zoom.select(rows=slice(rows[0], rows[-1] + 1)).loaded()
    geometry = band.geometry.resampled(1, band.geometry.n_columns)
    return Scan(geometry, np.mean(band.projections, 1, keepdims=True), zoom.name)
