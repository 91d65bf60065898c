"""The upscaling network of Bellos et al., which predicts the rows between a sinogram's rows."""

from collections.abc import Sequence
from itertools import pairwise

from torch import Tensor, nn

from tomosr.networks.base import Network
from tomosr.networks.checks import check_counts, check_images
from tomosr.support.errors import InputError


class UDNN(Network):
    """The network of Bellos et al., which predicts the views between a sinogram's views.

    It takes (batch, in_channels, views, columns) to (batch, out_channels, views - 1, columns): a
    row for each gap. It is a chain of convolutions with ReLU between them. The defaults are the
    paper's plain UDNN.

    Args:
        in_channels: The input's channels.
        out_channels: The new views in each gap. Channel c holds the gap's view c + 1.
        widths: The channels of each hidden layer.
        first_kernel: The first kernel's size, as (an even number of views, odd columns).
        kernel: The other kernels' size, as (views, columns), both odd.

    Examples:
        >>> import torch
        >>> from tomosr import UDNN
        >>> UDNN(out_channels=3, widths=(8, 4))(torch.rand(1, 1, 20, 32)).shape
        torch.Size([1, 3, 19, 32])
    """

    suits_bfloat16 = True

    def __init__(
        self,
        in_channels: int = 1,
        out_channels: int = 1,
        widths: Sequence[int] = (64, 32),
        first_kernel: Sequence[int] = (10, 17),
        kernel: Sequence[int] = (7, 13),
    ) -> None:
        super().__init__()
        check_counts(in_channels=in_channels, out_channels=out_channels)
        if not isinstance(widths, list | tuple) or not widths:
            raise InputError(f"model.widths={widths} must be a list of channels, like [64,32].")
        for width in widths:
            check_counts(widths=width)
        sizes = [_size("first_kernel", first_kernel, parity=0)]
        sizes += [_size("kernel", kernel, parity=1)] * len(widths)
        channels = pairwise([in_channels, *widths, out_channels])
        self.layers = nn.ModuleList(
            nn.Conv2d(wide, to, size, padding=((size[0] - 1) // 2, size[1] // 2))
            for (wide, to), size in zip(channels, sizes, strict=True)
        )
        self.in_channels = in_channels
        self.reach = sum(max(size) // 2 for size in sizes)
        self.floats_per_pixel = 4 * max(widths) + 2 * (in_channels + out_channels)

    def forward(self, sinograms: Tensor) -> Tensor:
        check_images(sinograms, self.in_channels)
        *hidden, output = self.layers
        for layer in hidden:
            sinograms = layer(sinograms).relu_()
        return output(sinograms)


def _size(key: str, size: Sequence[int], parity: int) -> tuple[int, int]:
    if isinstance(size, list | tuple) and len(size) == 2:
        check_counts(**{key: size[0]})
        check_counts(**{key: size[1]})
        if size[0] % 2 == parity and size[1] % 2 == 1:
            return size[0], size[1]
    raise InputError(
        f"model.{key}={size} must be [views,columns], with an {('even', 'odd')[parity]} number of "
        "views and an odd number of columns."
    )
