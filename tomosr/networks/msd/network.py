"""The mixed-scale dense network of Pelt and Sethian, as Hendriksen et al. use it."""

import math

import torch
from torch import Tensor, nn

from tomosr.networks.base import Network
from tomosr.networks.checks import check_counts, check_images
from tomosr.networks.msd.cpu import CpuMSD
from tomosr.networks.msd.layout import BLOCK, TAPS, dilation
from tomosr.networks.msd.portable import TorchMSD


class MSD(Network):
    """The mixed-scale dense network of Pelt and Sethian.

    It takes (batch, in_channels, height, width) to (batch, out_channels, height, width).
    Layer i makes one channel from the input and all earlier layers: a 3x3 convolution with
    dilation 1 + i % 10 and mirrored borders, then ReLU. The output is a 1x1 convolution of all
    channels, which starts at zero. The network computes in its own precision, even under autocast.

    Args:
        in_channels: The input's channels, such as the neighbouring slices of a slab.
        out_channels: The output's channels.
        depth: The number of layers.

    Examples:
        >>> import torch
        >>> from tomosr import MSD
        >>> MSD(in_channels=3, depth=5)(torch.rand(2, 3, 16, 24)).shape
        torch.Size([2, 1, 16, 24])
    """

    reads: Tensor

    def __init__(self, in_channels: int = 1, out_channels: int = 1, depth: int = 100) -> None:
        super().__init__()
        check_counts(in_channels=in_channels, out_channels=out_channels, depth=depth)
        self.in_channels, self.depth = in_channels, depth
        channels = in_channels + depth
        reads = torch.arange(channels) < torch.arange(in_channels, channels)[:, None]
        self.register_buffer("reads", reads, persistent=False)  # by (layer, channel)

        # One tensor holds every layer's kernels, as an optimiser is slow over a hundred small ones.
        deviation = math.sqrt(2 / (TAPS * (channels - 1) + 1))
        self.weight = nn.Parameter(deviation * torch.randn(int(reads.sum()), TAPS))
        self.bias = nn.Parameter(torch.zeros(depth))
        self.output_weight = nn.Parameter(torch.zeros(out_channels, channels))
        self.output_bias = nn.Parameter(torch.zeros(out_channels))

        self.reach = sum(map(dilation, range(depth)))
        self.floats_per_pixel = channels + TAPS * (BLOCK + 2) + 2 * out_channels

    def forward(self, images: Tensor) -> Tensor:
        check_images(images, self.in_channels)
        images = images.to(self.weight.dtype)
        form = CpuMSD if images.is_cpu and images.dtype == torch.float32 else TorchMSD
        result = form.apply(images, self._mixing_matrix(), self.bias, self.output_weight)
        return result + self.output_bias[:, None, None]

    def _mixing_matrix(self) -> Tensor:
        """The kernels by (layer and tap, channel); zero where a layer does not read a channel."""
        dense = self.weight.new_zeros(*self.reads.shape, TAPS)
        return dense.masked_scatter(self.reads[:, :, None], self.weight).mT.flatten(0, 1)
