"""The U-net that Hendriksen et al. and Lagerwerf et al. compare with MS-D."""

from itertools import pairwise

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from tomosr.networks.base import Network
from tomosr.networks.checks import check_counts, check_images


class UNet(Network):
    """A U-net (Ronneberger, Fischer and Brox, 2015) of five levels, with batch normalisation.

    It takes (batch, in_channels, height, width) to (batch, out_channels, height, width), for
    images of any size.

    Args:
        in_channels: The input's channels, such as the neighbouring slices of a slab.
        out_channels: The output's channels.
        width: The first level's channels. The levels have 1, 2, 4, 8 and 8 times as many.

    Examples:
        >>> import torch
        >>> from tomosr import UNet
        >>> UNet(in_channels=3, width=4)(torch.rand(2, 3, 30, 40)).shape
        torch.Size([2, 1, 30, 40])
    """

    reach = 107
    multiple = 16
    suits_bfloat16 = True

    def __init__(self, in_channels: int = 1, out_channels: int = 1, width: int = 64) -> None:
        super().__init__()
        check_counts(in_channels=in_channels, out_channels=out_channels, width=width)
        self.in_channels = in_channels
        down = [in_channels, width, 2 * width, 4 * width, 8 * width, 8 * width]
        up = [8 * width, 4 * width, 2 * width, width, width]
        self.encoders = nn.ModuleList(double_conv(wide, to) for wide, to in pairwise(down))
        self.enlargers = nn.ModuleList(nn.ConvTranspose2d(wide, wide, 2, 2) for wide in up[:-1])
        self.decoders = nn.ModuleList(double_conv(2 * wide, to) for wide, to in pairwise(up))
        self.output = nn.Conv2d(width, out_channels, 1)
        self.floats_per_pixel = 8 * width + 2 * (in_channels + out_channels)

    def forward(self, images: Tensor) -> Tensor:
        check_images(images, self.in_channels)
        height, width = images.shape[2:]
        features = self.encoders[0](self._padded(images))
        skips = []
        for encoder in self.encoders[1:]:
            skips.append(features)
            features = encoder(F.max_pool2d(features, 2))
        for enlarger, decoder in zip(self.enlargers, self.decoders, strict=True):
            features = decoder(torch.cat([skips.pop(), enlarger(features)], 1))
        return self.output(features)[:, :, :height, :width]

    def _padded(self, images: Tensor) -> Tensor:
        """The images, reflected at their far ends to a size that pooling divides.

        The near ends stay put, so that all tiles of an image are pooled alike.
        """
        for axis in (2, 3):
            size = images.shape[axis]
            # Batch normalisation cannot train on the one pixel that a single cell pools to.
            extra = max(-size % self.multiple, 2 * self.multiple - size)
            if extra:
                sources = torch.from_numpy(np.pad(np.arange(size), (0, extra), mode="reflect"))
                images = images.index_select(axis, sources.to(images.device))
        return images


def double_conv(in_channels: int, out_channels: int, norm_last: bool = False) -> nn.Sequential:
    """Two 3x3 convolutions, each with batch normalisation before its ReLU, or else after it."""
    layers: list[nn.Module] = []
    for channels in (in_channels, out_channels):
        norm, relu = nn.BatchNorm2d(out_channels), nn.ReLU(inplace=True)
        layers.append(nn.Conv2d(channels, out_channels, 3, padding=1))
        layers += (relu, norm) if norm_last else (norm, relu)
    return nn.Sequential(*layers)
