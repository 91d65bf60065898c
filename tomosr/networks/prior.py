"""The network of `recon=learned`, which corrects a volume after each step towards the views."""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from tomosr.support.errors import check_whole

BLOCK = 8  # voxels: the network works on blocks of 2 x 2 x 2, where a convolution costs an eighth
N_FIELDS = 5  # that `Prior.forward` sees voxel by voxel, and may add to the volume
N_HINTS = 3
CONTRAST_SHARE = 0.05  # of the local contrast, that counts towards the unit


class Iterate(NamedTuple):
    """A reconstruction between two passes. Each field is a volume (z, y, x)."""

    volume: Tensor
    step: Tensor  # that would bring `volume` towards the measured views
    momentum: Tensor  # what the last pass changed
    last_step: Tensor  # the `step` that the last pass saw


class Prior(nn.Module):
    """A U-net that gives the change to make to a volume in one pass.

    All that it sees is divided by a local unit: the size of the step and of the last change. Its
    answer is multiplied by that unit again. So the grey scale does not matter, no noise level is
    needed, and where nothing moves it adds nothing.

    Args:
        width: Channels at the finest level. The coarser levels have twice as many.
    """

    side_multiples = (2, 16, 16)  # a volume's sides must be multiples of these
    reach = (2, 12, 12)  # it sees further, but the passes mend what tiles' edges get wrong
    floats_per_pixel = 40

    def __init__(self, width: int = 32) -> None:
        super().__init__()
        check_whole("model.width", width)
        seen = N_FIELDS * BLOCK + 5 + N_HINTS
        self.first = _Convolution(seen, width, is_3d=True)
        coarsest = _Residual(2 * width, is_3d=False)
        self.levels = _Level(width, _Level(2 * width, _Level(2 * width, coarsest)), is_finest=True)
        self.last = nn.Conv2d(width, (N_FIELDS + 1) * BLOCK, 1)
        nn.init.zeros_(self.last.weight)
        nn.init.zeros_(self.last.bias)  # type: ignore[arg-type]

    def forward(self, iterate: Iterate, hints: Tensor, bfloat16: bool = False) -> Tensor:
        """The change to the volume. `hints` are three numbers that describe the scan."""
        volume, step, momentum, last_step = map(_to_blocks, iterate)
        means = volume.mean(-1, keepdim=True)
        detail = volume - means
        slopes = torch.cat([_forward_difference(means, axis) for axis in range(3)], -1)
        with torch.no_grad():
            powers = torch.cat([_power(step), _power(detail)], -1)
            moving = powers[..., :1] + _power(momentum)
            unit = _smoothed(moving + CONTRAST_SHARE**2 * (powers[..., 1:] + _power(slopes)))
            unit = unit.sqrt_().add_(1e-6 * means.abs() + 1e-20)
            inverse = 1 / unit

        dtype = torch.bfloat16 if bfloat16 else torch.float32
        fields = [detail, step, momentum, last_step, volume, slopes]
        gains = [0.3, 2, 1, 1, 0.3, 0.15]  # so that each is about 1 in size
        scaled = [
            (each * (gain * inverse)).to(dtype) for each, gain in zip(fields, gains, strict=True)
        ]
        scaled[4] = scaled[4].clamp(-1, 1)  # the grey level only tells air from matter
        sizes = (powers.sqrt() * inverse).log1p().to(dtype)
        seen = torch.cat([*scaled, sizes, hints.to(sizes).expand(*means.shape[:3], -1)], -1)

        with torch.autocast(seen.device.type, torch.bfloat16, enabled=bfloat16):
            answer = self.last(self.levels(self.first(seen.permute(0, 3, 1, 2))))
        # It answers with a weight for each field in each voxel, and with a term of its own.
        change, *weights = answer.permute(0, 2, 3, 1).split(BLOCK, -1)
        for weight, field in zip(weights, scaled, strict=False):
            change = change.addcmul(weight, field)
        return _from_blocks(step.addcmul(change, 0.5 * unit))


class _Convolution(nn.Module):
    """3 x 3 within each slice of (z, channel, y, x), or 3 x 3 x 3."""

    def __init__(self, inputs: int, outputs: int, is_3d: bool) -> None:
        super().__init__()
        self.layer = (nn.Conv3d if is_3d else nn.Conv2d)(inputs, outputs, 3, padding=1)

    def forward(self, features: Tensor) -> Tensor:
        weight, bias = self.layer.weight, self.layer.bias
        if weight.ndim == 4:
            return self.layer(features)
        if len(features) == 1:
            return F.conv2d(features, weight[:, :, 1], bias, padding=1)
        stack = features.permute(0, 2, 3, 1)[None].permute(0, 4, 1, 2, 3)  # stays channels-last
        return self.layer(stack)[0].transpose(0, 1)


class _Residual(nn.Module):
    def __init__(self, width: int, is_3d: bool) -> None:
        super().__init__()
        self.first = _Convolution(width, width, is_3d=False)
        self.second = _Convolution(width, width, is_3d)

    def forward(self, features: Tensor) -> Tensor:
        return features + self.second(self.first(features.relu()).relu_())


class _Level(nn.Module):
    """One level of the U-net, around the `coarser` ones. Only y and x are halved."""

    def __init__(self, width: int, coarser: nn.Module, is_finest: bool = False) -> None:
        super().__init__()
        wider = 2 * width if is_finest else width
        self.before = _Residual(width, is_3d=not is_finest)
        self.down = nn.Conv2d(width, wider, 2, stride=2)
        self.coarser = coarser
        self.up = nn.Conv2d(wider, 4 * width, 1)
        self.after = _Residual(width, is_3d=is_finest)

    def forward(self, features: Tensor) -> Tensor:
        features = self.before(features)
        coarse = self.up(self.coarser(self.down(features))).permute(0, 2, 3, 1)
        depth, height, width, _ = coarse.shape
        fine = coarse.reshape(depth, height, width, 2, -1).transpose(2, 3)
        fine = fine.reshape(depth, 2 * height, 2 * width, -1).permute(0, 3, 1, 2)
        return self.after(features + fine)


def _to_blocks(volume: Tensor) -> Tensor:
    """(z, y, x) as (z / 2, y / 2, x / 2, 8)."""
    z, y, x = (side // 2 for side in volume.shape)
    return volume.reshape(z, 2, y, 2, x, 2).permute(0, 2, 4, 1, 3, 5).reshape(z, y, x, BLOCK)


def _from_blocks(blocks: Tensor) -> Tensor:
    z, y, x, _ = blocks.shape
    return blocks.reshape(z, y, x, 2, 2, 2).permute(0, 3, 1, 4, 2, 5).reshape(2 * z, 2 * y, 2 * x)


def _forward_difference(values: Tensor, axis: int) -> Tensor:
    return values.diff(dim=axis, append=values.narrow(axis, -1, 1))


def _power(blocks: Tensor) -> Tensor:
    return blocks.square().mean(-1, keepdim=True)


def _smoothed(values: Tensor) -> Tensor:
    """The mean of (z, y, x, 1) over about 12 x 12 blocks in each of three slices."""
    coarse = F.pad(F.avg_pool2d(values[None, ..., 0], 4)[None], (1,) * 6, mode="replicate")
    coarse = F.avg_pool3d(coarse, 3, stride=1)[0]
    return F.interpolate(coarse, scale_factor=4, mode="bilinear")[0, ..., None]
