"""Exact line integrals and voxel values of many spheres, for any geometry.

Spheres are rows of (x, y, z, radius, attenuation). Where they overlap, attenuations add.
"""

import numpy as np

from tomosr.geometry import Geometry, Grid
from tomosr.operators.threads import thread_map
from tomosr.support.kernel_cache import cached_njit

TILE = 8  # rays a side that meet the same few spheres, and so fill vector registers
POINTS = 4  # a side, in a voxel that a sphere's surface crosses


def project_spheres(spheres: np.ndarray, geometry: Geometry, rays: int = 2) -> np.ndarray:
    """Projections (view, row, column), each pixel the mean of `rays` by `rays` line integrals."""
    row_rays = 1 if geometry.is_2d else rays
    fine = geometry.resampled(geometry.n_rows * row_rays, geometry.n_columns * rays)
    spheres = np.ascontiguousarray(spheres, np.float32)
    extent = float((np.linalg.norm(spheres[:, :3], axis=1) + spheres[:, 3]).max(initial=0))
    # A ray's direction is its pixel's position times `spread`, less the source's times `flat`.
    flat = np.array([1.0, 1.0, geometry.beam != "fan"])
    spread = flat * (geometry.beam != "parallel")
    projections = np.zeros(geometry.shape, np.float32)

    def project_view(view: int) -> None:
        source, detector, u, v = fine.parts[:, view]
        first = detector - (fine.n_columns - 1) / 2 * u - (fine.n_rows - 1) / 2 * v
        frame = np.array([first, v, u, first * spread - source * flat, v * spread, u * spread])
        image = np.zeros((-(-fine.n_rows // TILE) * TILE, -(-fine.n_columns // TILE) * TILE))
        _project(spheres, frame, extent, image)
        for row, column in np.ndindex(row_rays, rays):
            part = image[row : fine.n_rows : row_rays, column : fine.n_columns : rays]
            projections[view] += part / (row_rays * rays)

    thread_map(project_view, range(geometry.n_views))
    return projections


def voxelise_spheres(spheres: np.ndarray, grid: Grid) -> np.ndarray:
    """The mean attenuation in each voxel."""
    volume = np.zeros(grid.shape, np.float32)
    centers = (spheres[:, 2::-1] - grid.corner) / grid.voxel_size
    radii = spheres[:, 3:4] / grid.voxel_size
    boxes = np.clip(np.stack([centers - radii, centers + radii + 1], 1), 0, grid.shape).astype(int)
    table = np.column_stack([spheres[:, 2::-1] - grid.corner, spheres[:, 3:]])
    voxel = np.array(grid.voxel_size)
    thread_map(lambda z: _voxelise(table, boxes, voxel, z, volume[z]), range(len(volume)))
    return volume


@cached_njit(nogil=True, fastmath=True, error_model="numpy")
def _project(spheres: np.ndarray, frame: np.ndarray, extent: float, image: np.ndarray) -> None:
    """Down a quadtree of the detector, each square keeps its parent's spheres that it may meet."""
    depth = int(np.ceil(np.log2(max(image.shape) / TILE)))
    lists = np.empty((depth + 1, len(spheres), 5), np.float32)
    counts = np.zeros(depth + 1, np.int64)
    lines, sums = np.empty((6, TILE * TILE), np.float32), np.empty(TILE * TILE, np.float32)
    squares = [(0, 0, 0)]
    while squares:
        level, row, column = squares.pop()
        if row >= image.shape[0] or column >= image.shape[1]:
            continue
        side, kept = TILE << (depth - level), lists[level]
        parent = lists[level - 1, : counts[level - 1]] if level else spheres
        counts[level] = _cull(parent, len(parent), frame, extent, row, column, side, kept)
        if counts[level] and level < depth:
            for child in range(4):
                half = side // 2
                squares.append((level + 1, row + child // 2 * half, column + child % 2 * half))
        elif counts[level]:
            for ray in range(TILE * TILE):
                line = _line(frame, float(row + ray // TILE), float(column + ray % TILE))
                for part in range(6):
                    lines[part, ray] = line[part]
            _sum_chords(kept, counts[level], lines, sums)
            for ray in range(TILE * TILE):
                image[row + ray // TILE, column + ray % TILE] = sums[ray]


@cached_njit(nogil=True, fastmath=True, error_model="numpy")
def _line(frame: np.ndarray, row: float, column: float) -> tuple[float, ...]:
    """A ray as its unit direction d and its moment m; a point p lies |p x d - m| from it."""
    x = frame[0, 0] + row * frame[1, 0] + column * frame[2, 0]
    y = frame[0, 1] + row * frame[1, 1] + column * frame[2, 1]
    z = frame[0, 2] + row * frame[1, 2] + column * frame[2, 2]
    dx = frame[3, 0] + row * frame[4, 0] + column * frame[5, 0]
    dy = frame[3, 1] + row * frame[4, 1] + column * frame[5, 1]
    dz = frame[3, 2] + row * frame[4, 2] + column * frame[5, 2]
    unit = 1 / np.sqrt(dx * dx + dy * dy + dz * dz)
    dx, dy, dz = dx * unit, dy * unit, dz * unit
    return dx, dy, dz, y * dz - z * dy, z * dx - x * dz, x * dy - y * dx


@cached_njit(nogil=True, fastmath=True, error_model="numpy")
def _cull(
    spheres: np.ndarray,
    count: int,
    frame: np.ndarray,
    extent: float,
    top: int,
    left: int,
    side: int,
    kept: np.ndarray,
) -> int:
    """Copy to `kept` the spheres that a square of rays may meet, and return how many."""
    dx, dy, dz, mx, my, mz = _line(frame, top + (side - 1) / 2, left + (side - 1) / 2)
    slack = 0.0  # the most by which a point's distance to any of the rays differs from the middle's
    for corner in range(4):
        ray = _line(frame, float(top + corner // 2 * side), float(left + corner % 2 * side))
        turned = np.sqrt((ray[0] - dx) ** 2 + (ray[1] - dy) ** 2 + (ray[2] - dz) ** 2)
        moved = np.sqrt((ray[3] - mx) ** 2 + (ray[4] - my) ** 2 + (ray[5] - mz) ** 2)
        slack = max(slack, extent * turned + moved)
    found = 0
    for i in range(count):
        x, y, z = spheres[i, 0], spheres[i, 1], spheres[i, 2]
        a, b, c = y * dz - z * dy - mx, z * dx - x * dz - my, x * dy - y * dx - mz
        for part in range(5):  # always, as a branch here would be mispredicted half the time
            kept[found, part] = spheres[i, part]
        found += a * a + b * b + c * c < (spheres[i, 3] + slack) ** 2
    return found


@cached_njit(nogil=True, fastmath=True, error_model="numpy")
def _sum_chords(spheres: np.ndarray, count: int, lines: np.ndarray, sums: np.ndarray) -> None:
    dx, dy, dz, mx, my, mz = lines[0], lines[1], lines[2], lines[3], lines[4], lines[5]
    for ray in range(len(sums)):
        sums[ray] = 0
    for i in range(count):
        x, y, z, radius = spheres[i, 0], spheres[i, 1], spheres[i, 2], spheres[i, 3]
        twice = spheres[i, 4] + spheres[i, 4]
        for ray in range(len(sums)):
            a = y * dz[ray] - z * dy[ray] - mx[ray]
            b = z * dx[ray] - x * dz[ray] - my[ray]
            c = x * dy[ray] - y * dx[ray] - mz[ray]
            inside = max(radius * radius - a * a - b * b - c * c, np.float32(0))
            sums[ray] += twice * np.sqrt(inside)


@cached_njit(nogil=True, fastmath=True, error_model="numpy")
def _voxelise(
    spheres: np.ndarray, boxes: np.ndarray, voxel: np.ndarray, z: int, image: np.ndarray
) -> None:
    """One slice. Here spheres are (z, y, x, radius, attenuation), from the grid's corner."""
    half_diagonal = np.sqrt(voxel[0] ** 2 + voxel[1] ** 2 + voxel[2] ** 2) / 2
    for i in range(len(spheres)):
        if not boxes[i, 0, 0] <= z < boxes[i, 1, 0]:
            continue
        radius, dz = spheres[i, 3], (z + 0.5) * voxel[0] - spheres[i, 0]
        for y in range(boxes[i, 0, 1], boxes[i, 1, 1]):
            for x in range(boxes[i, 0, 2], boxes[i, 1, 2]):
                dy, dx = (y + 0.5) * voxel[1] - spheres[i, 1], (x + 0.5) * voxel[2] - spheres[i, 2]
                depth = radius - np.sqrt(dz * dz + dy * dy + dx * dx)
                if depth >= half_diagonal:
                    image[y, x] += spheres[i, 4]
                elif depth > -half_diagonal:
                    inside = 0
                    for point in range(POINTS**3):
                        a = dz + ((point // POINTS**2 + 0.5) / POINTS - 0.5) * voxel[0]
                        b = dy + ((point // POINTS % POINTS + 0.5) / POINTS - 0.5) * voxel[1]
                        c = dx + ((point % POINTS + 0.5) / POINTS - 0.5) * voxel[2]
                        inside += a * a + b * b + c * c < radius * radius
                    image[y, x] += spheres[i, 4] * inside / POINTS**3
