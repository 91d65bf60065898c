"""ASTRA's two GPU calls, done on the CPU as it documents them. Links and geometries are real."""

import astra
import astra.experimental
import numpy as np
from numba import njit


class StandInAstra:
    """Knows only what it reads back from ASTRA's own objects. The next `failures` calls fail."""

    def __init__(self, patch):
        self.calls, self.configs, self.failures = [], {}, 0
        create, link = astra.projector3d.create, astra.data3d.link

        def remember(config):
            handle = create(config)
            self.configs[handle] = config
            return handle

        def link_cuda(kind, geometry, tensor):
            assert tensor.is_cuda, "ASTRA splits host arrays wrongly"
            assert tensor.is_contiguous()
            return link(kind, geometry, tensor)

        patch.setattr(astra.experimental, "do_composite_FP", self.forward)
        patch.setattr(astra.experimental, "do_composite_BP", self.back)
        patch.setattr(astra.projector3d, "create", remember)
        patch.setattr(astra.data3d, "link", link_cuda)
        patch.setattr(astra, "use_cuda", lambda: True)

    def forward(self, projector, *data):
        volume, images, low, voxel, views, cone = self._unpack(projector, *data)
        offsets = _offsets(self.configs[projector]["options"]["DetectorSuperSampling"])
        views = views / voxel  # from here on, a voxel's centre lies at its indices
        views[:, 0 if cone else 1 : 2] -= low / voxel + 0.5
        images[:] = 0
        _joseph(np.pad(volume, 1), images, views, voxel, cone, offsets)

    def back(self, projector, *data):
        volume, images, low, voxel, views, cone = self._unpack(projector, *data)
        config, (source, middle, u, v) = self.configs[projector], views.transpose(1, 0, 2)
        weights, power = voxel.prod() / np.linalg.norm(np.cross(u, v), axis=1), 2
        points = config["options"]["VoxelSuperSampling"]
        if config.get("ProjectionKernel") == "2d_weighting":
            weights, power = voxel[:2].prod() / np.linalg.norm(u, axis=1), 1
            points = 1 if cone else points  # that kernel has no supersampled form
        maps = np.linalg.inv(np.stack([u, v, middle - source if cone else source], 2)) * voxel
        first = (low - (source if cone else middle)) / voxel + 0.5
        offsets = _offsets(points)
        volume[:] = 0
        _smear(volume, np.pad(images, 1), maps, first, weights, power * cone, offsets)

    def _unpack(self, projector, volumes, stacks):
        self.calls.append((projector, *volumes, *stacks))
        if self.failures:
            self.failures -= 1
            raise astra.log.AstraError("Failed to perform FP")
        window = astra.data3d.get_geometry(volumes[0])["options"]
        low, high = (np.array([window[f"Window{end}{x}"] for x in "XYZ"]) for end in ("Min", "Max"))
        volume, images = astra.data3d.get_shared(volumes[0]), astra.data3d.get_shared(stacks[0])
        rays = astra.data3d.get_geometry(stacks[0])
        views = rays["Vectors"].reshape(-1, 4, 3)
        return volume, images, low, (high - low) / volume.shape[::-1], views, "cone" in rays["type"]


def _offsets(count):
    return (np.arange(count) + 0.5) / count - 0.5


@njit(cache=True)
def _sample(padded, i, j, k):
    """Trilinear, and zero outside."""
    i, j, k = i + 1, j + 1, k + 1
    depth, height, width = padded.shape
    if not (0 <= i < depth - 1 and 0 <= j < height - 1 and 0 <= k < width - 1):
        return 0.0
    total = 0.0
    for a in (int(i), int(i) + 1):
        for b in (int(j), int(j) + 1):
            for c in (int(k), int(k) + 1):
                total += padded[a, b, c] * (1 - abs(i - a)) * (1 - abs(j - b)) * (1 - abs(k - c))
    return total


@njit(cache=True)
def _joseph(padded, images, views, voxel, cone, offsets):
    """One sample of each ray in each slice across it, times the length of a step."""
    point, ray = np.empty(3), np.empty(3)
    for row, view, column, m, n in np.ndindex((*images.shape, len(offsets), len(offsets))):
        down = row + offsets[m] - (images.shape[0] - 1) / 2
        across = column + offsets[n] - (images.shape[2] - 1) / 2
        axis, length = 0, 0.0
        for x in range(3):
            point[x] = views[view, 1, x] + across * views[view, 2, x] + down * views[view, 3, x]
            ray[x] = point[x] - views[view, 0, x] if cone else views[view, 0, x]
            axis = x if abs(ray[x]) > abs(ray[axis]) else axis
            length += (ray[x] * voxel[x]) ** 2
        step = length**0.5 / abs(ray[axis]) / len(offsets) ** 2
        for plane in range(padded.shape[2 - axis] - 2):
            t = (plane - point[axis]) / ray[axis]
            at = point[2] + t * ray[2], point[1] + t * ray[1], point[0] + t * ray[0]
            images[row, view, column] += step * _sample(padded, *at)


@njit(cache=True)
def _smear(volume, padded, maps, first, weights, power, offsets):
    """Each voxel takes the detector's value where it falls, times its magnification to `power`."""
    count, place = len(offsets), np.empty(3)
    for view, z, y, x, k, j, i in np.ndindex((len(maps), *volume.shape, count, count, count)):
        for n in range(3):
            place[n] = maps[view, n, 0] * (first[view, 0] + x + offsets[i])
            place[n] += maps[view, n, 1] * (first[view, 1] + y + offsets[j])
            place[n] += maps[view, n, 2] * (first[view, 2] + z + offsets[k])
        zoom = 1 / place[2] if power else 1.0
        row = place[1] * zoom + (padded.shape[0] - 3) / 2
        column = place[0] * zoom + (padded.shape[2] - 3) / 2
        value = _sample(padded, row, float(view), column)
        volume[z, y, x] += weights[view] * zoom**power * value / count**3
