"""The U-net of Ernst et al., which predicts a view from its neighbours."""

from itertools import pairwise

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from tomosr.networks.base import Network
from tomosr.networks.checks import check_counts, check_images
from tomosr.networks.unet import double_conv


class ViewUNet(Network):
    """A U-net from (batch, in_channels, rows, columns) to `out_channels`, at any size.

    Each of the `levels` has twice the channels of the one above. The defaults are the paper's.
    """

    suits_bfloat16 = True

    def __init__(
        self, in_channels: int = 2, out_channels: int = 1, width: int = 64, levels: int = 5
    ) -> None:
        super().__init__()
        check_counts(in_channels=in_channels, out_channels=out_channels, width=width, levels=levels)
        down = [width << level for level in range(levels)]
        up = list(pairwise(reversed(down)))
        self.encoders = nn.ModuleList(
            double_conv(*each, norm_last=True) for each in pairwise([in_channels, *down])
        )
        self.narrowers = nn.ModuleList(nn.Conv2d(wide, to, 1) for wide, to in up)
        self.decoders = nn.ModuleList(double_conv(wide, to, norm_last=True) for wide, to in up)
        self.output = nn.Conv2d(width, out_channels, 1)
        self.in_channels, self.multiple = in_channels, 2 ** (levels - 1)
        self.reach = 7 * self.multiple - 5
        self.floats_per_pixel = 8 * width + 2 * (in_channels + out_channels)

    def forward(self, images: Tensor) -> Tensor:
        check_images(images, self.in_channels)
        features, skips = self.encoders[0](images), []
        for encoder in self.encoders[1:]:
            skips.append(features)
            features = encoder(F.avg_pool2d(features, 2, ceil_mode=True))
        for narrower, decoder in zip(self.narrowers, self.decoders, strict=True):
            skip = skips.pop()
            # The paper doubles first; narrowing first gives the same for a quarter of the work.
            doubled = F.interpolate(narrower(features), scale_factor=2)
            features = decoder(torch.cat([skip, doubled[..., : skip.shape[2], : skip.shape[3]]], 1))
        return self.output(features)
