"""A network that works on the coarse grid, and emits a block of fine voxels for each of its own."""

import math
from collections.abc import Sequence

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from tomosr.networks.base import Network
from tomosr.networks.checks import check_counts
from tomosr.operators.resample import keys_cubic
from tomosr.support.errors import InputError

LINEAR, CUBIC = 1, 2  # interpolations, by their reach in coarse voxels
BEND_RATE = 4  # lets the output curve bend fully within a few hundred of Adam's steps
ONEDNN_LINES = 20480  # torch keeps oneDNN for one volume only above this many channels * z * y


class _Conv3d(nn.Conv3d):
    """A `Conv3d` that runs one small float32 volume on a CPU as a batch of its two halves.

    torch's convolution is three times as fast for a batch of two.
    """

    def forward(self, volumes: Tensor) -> Tensor:
        is_small = len(volumes) == 1 and math.prod(volumes.shape[:4]) <= ONEDNN_LINES
        if not (is_small and volumes.is_cpu) or torch.is_autocast_enabled("cpu"):
            return super().forward(volumes)
        rows = volumes.shape[3] - 2
        half = (rows + 1) // 2
        halves = torch.cat([volumes[..., : half + 2, :], volumes[..., rows - half :, :]])
        top, bottom = super().forward(halves).chunk(2)
        return torch.cat([top, bottom[..., 2 * half - rows :, :]], 3)


class SubPixel(Network):
    """A 3D super-resolution network that convolves on the coarse grid only.

    It takes (batch, in_channels, z, y, x) to (batch, out_channels, z, y, x), `scale` times as fine.
    Nothing is padded: the result lacks `margin` input voxels at each end of each axis. Untrained,
    it is cubic interpolation of the first channels.

    The result is then flattened beyond two knees, which the network places near the least and the
    greatest neighbouring value of the last channels. So the convolutions need only place an edge,
    and not also draw the plateau on each side, whatever the two materials' grey levels are.

    Args:
        in_channels: The input's channels.
        out_channels: The output's channels; at most `in_channels`.
        scale: Fine voxels for each coarse one, as (z, y, x).
        flat: Whether to treat each slice alone, with no margin along z.
        width: The channels of each hidden layer.
        depth: The number of residual layers. The margin is `depth + 1` coarse voxels.

    Examples:
        >>> import torch
        >>> from tomosr import SubPixel
        >>> network = SubPixel(scale=(2, 2, 2), width=4, depth=1)
        >>> network.margin
        (2, 2, 2)
        >>> network(torch.rand(1, 1, 8, 10, 10)).shape
        torch.Size([1, 1, 8, 12, 12])
    """

    suits_bfloat16 = True

    def __init__(
        self,
        in_channels: int = 1,
        out_channels: int = 1,
        scale: Sequence[int] = (4, 4, 4),
        flat: bool = False,
        width: int = 32,
        depth: int = 3,
    ) -> None:
        super().__init__()
        check_counts(in_channels=in_channels, out_channels=out_channels, width=width, depth=depth)
        self.in_channels, self.out_channels, self.scale = in_channels, out_channels, tuple(scale)
        self.reach = depth + 1
        self.margin = (0 if flat else self.reach, self.reach, self.reach)
        kernel, emitted = (1 if flat else 3, 3, 3), out_channels * math.prod(scale)
        self.first = _Conv3d(in_channels, width, kernel)
        self.body = nn.ModuleList(_Conv3d(width, width, kernel) for _ in range(depth))
        self.widen = nn.Linear(width, 4 * width)
        self.emit = nn.Linear(4 * width, emitted)
        self.knees = nn.Linear(width, 2 * out_channels)
        for parameter in (*self.emit.parameters(), *self.knees.parameters()):
            nn.init.zeros_(parameter)
        self.bends = nn.Parameter(torch.zeros(2))
        self.floats_per_pixel = 8 * width + 5 * emitted
        self.floats_in_kernels = 2 * max(width, 32) + 2 * emitted + 32  # they pad the channels

    def forward(self, volumes: Tensor) -> Tensor:
        self._check(volumes)
        if self.has_kernels_for(volumes):
            with torch.autocast("cpu", enabled=False):
                each_fine = [self._by_kernels(volume[None]) for volume in volumes]
            return each_fine[0] if len(volumes) == 1 else torch.cat(each_fine)
        features = self.first(volumes)
        for layer in self.body:
            wider = features.relu()  # by one voxel, which interpolating the knees uses up
            features = layer(wider) + trimmed(features, [min(each, 1) for each in self.margin])
        blocks = self.emit(self.widen(features.movedim(1, -1)).relu_())
        knees = self.knees(wider.movedim(1, -1)).movedim(-1, 1)
        with torch.autocast(volumes.device.type, enabled=False):
            fine = self.interpolated(volumes[:, : self.out_channels]).add_(self._shuffled(blocks))
            knees = self._extremes(self._near(volumes[:, -self.out_channels :])) + knees
            low, high = (self._enlarged(each, LINEAR) for each in knees.chunk(2, 1))
            under, over = low.sub_(fine).relu_(), high.sub_(fine).clamp_max_(0)
            below, above = BEND_RATE * self.bends
            return fine.addcmul_(below, under).addcmul_(above, over)

    def interpolated(self, volumes: Tensor) -> Tensor:
        """The cubic interpolation of each channel, on the voxels that `forward` gives."""
        return self._enlarged(self._near(volumes), CUBIC)

    def has_kernels_for(self, volumes: Tensor) -> bool:
        """Whether the CPU kernels can be used. In float32, they still beat torch's bfloat16."""
        tensors = (volumes, self.bends.data)
        return (
            torch.is_inference_mode_enabled()
            and not (torch.jit.is_tracing() or torch.compiler.is_compiling())
            and all(type(t) is Tensor and t.is_cpu and t.dtype == torch.float32 for t in tensors)
            and self.out_channels == 1
            and len(volumes) > 0
        )

    def _by_kernels(self, volume: Tensor) -> Tensor:
        """`forward` for a batch of one."""
        from tomosr.networks.subpixel import cpu  # Numba is slow to import

        wider, features = cpu.convolved(volume[0].detach().numpy(), self.first, self.body)
        knees = self._extremes(self._near(volume[:, -1:]))[0].contiguous()
        cpu.add_knees(knees.numpy(), wider, self.knees)
        cubic = self._field(self._near(volume[0, 0]), CUBIC)
        fields = [cubic, *(self._field(each, LINEAR) for each in knees)]
        bends = (BEND_RATE * self.bends).numpy()
        fine = cpu.emitted(features, (self.widen, self.emit), fields, bends, self.scale)
        return torch.from_numpy(fine)[None, None]

    def _field(self, volume: Tensor, reach: int) -> tuple[np.ndarray, np.ndarray]:
        """`volume` enlarged along x, and the weights (kz, ky, z, y) that enlarge it further."""
        along_z, along_y = (_interpolation(2 * reach + 1, k, reach, volume) for k in self.scale[:2])
        if not self.margin[0]:
            along_z = volume.new_ones(self.scale[0], 1)
        lines = volume @ _interpolation(volume.shape[2], self.scale[2], reach, volume).T
        return lines.numpy(), torch.einsum("az,by->abzy", along_z, along_y).numpy()

    def _near(self, volumes: Tensor) -> Tensor:
        """The voxels of the result, and two more at each end."""
        return trimmed(volumes, [max(each - CUBIC, 0) for each in self.margin]).contiguous()

    def _shuffled(self, blocks: Tensor) -> Tensor:
        batch, *shape, _ = blocks.shape
        blocks = blocks.view(batch, *shape, self.out_channels, *self.scale)
        sizes = (size * k for size, k in zip(shape, self.scale, strict=True))
        return blocks.permute(0, 4, 1, 5, 2, 6, 3, 7).reshape(batch, self.out_channels, *sizes)

    def _extremes(self, volumes: Tensor) -> Tensor:
        """The least and then the greatest of each voxel and its neighbours, as channels."""
        signed = torch.cat([-volumes, volumes], 1)
        for axis in (2, 3, 4) if self.margin[0] else (3, 4):
            a, b, c = (signed.narrow(axis, start, signed.shape[axis] - 2) for start in range(3))
            signed = a.maximum(b).maximum(c)
        negated, greatest = signed.chunk(2, 1)
        return torch.cat([-negated, greatest], 1)

    def _enlarged(self, volumes: Tensor, reach: int) -> Tensor:
        depth, height, width = volumes.shape[2:]
        volumes = volumes @ _interpolation(width, self.scale[2], reach, volumes).T
        volumes = _interpolation(height, self.scale[1], reach, volumes) @ volumes
        if not self.margin[0]:
            return volumes.repeat_interleave(self.scale[0], 2)
        slices = _interpolation(depth, self.scale[0], reach, volumes) @ volumes.flatten(3)
        return slices.unflatten(3, volumes.shape[3:])

    def _check(self, volumes: Tensor) -> None:
        least = [2 * each + 1 for each in self.margin]
        shape = tuple(volumes.shape)
        if (
            len(shape) != 5
            or shape[1] != self.in_channels
            or any(map(int.__lt__, shape[2:], least))
        ):
            raise InputError(
                f"This network takes volumes of shape (batch, {self.in_channels}, z, y, x), with "
                f"(z, y, x) at least {tuple(least)}, but got {shape}."
            )


def trimmed(volumes: Tensor, margin: Sequence[int]) -> Tensor:
    """The volumes without `margin` voxels at each end of their last three axes."""
    z, y, x = (slice(each, -each or None) for each in margin)
    return volumes[..., z, y, x]


def _interpolation(size: int, factor: int, reach: int, like: Tensor) -> Tensor:
    """The matrix (fine, coarse) of cell-centred linear or Keys' cubic interpolation.

    It leaves out the fine voxels within `reach` coarse ones of either end.
    """
    coarse = torch.arange(size, device=like.device)
    fine = torch.arange(reach * factor, (size - reach) * factor, device=like.device)
    # Whole numbers until the division, so that a voxel gets the same weights in every tile.
    distance = (2 * fine[:, None] + 1 - factor * (2 * coarse + 1)).abs().to(like) / (2 * factor)
    return F.relu(1 - distance) if reach == LINEAR else keys_cubic(distance)
