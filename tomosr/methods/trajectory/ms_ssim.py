"""Multi-scale SSIM as a loss, for images of any size down to one row.

torchmetrics has it only for images of more than 160 pixels a side.
"""

import torch
import torch.nn.functional as F
from torch import Tensor

WEIGHTS = (0.0448, 0.2856, 0.3001, 0.2363, 0.1333)
WINDOW, SIGMA = 11, 1.5
C1, C2 = 0.01**2, 0.03**2


def ms_ssim(images: Tensor, targets: Tensor) -> Tensor:
    """Return the mean MS-SSIM (Wang, Simoncelli and Bovik, 2003) of images that span about 1.

    They are (batch, channel, rows, columns). Scales smaller than the window are left out, and the
    others' weights made to sum to 1.
    """
    pair = torch.stack([images, targets]).flatten(1, 2)
    side = min((size for size in pair.shape[2:] if size >= WINDOW), default=WINDOW)
    weights = pair.new_tensor(WEIGHTS[: (side // WINDOW).bit_length()])
    factors = []
    for scale in range(len(weights)):
        if scale:
            pair = F.avg_pool2d(pair, [min(2, size) for size in pair.shape[2:]])
        x, y = pair
        mean_x, mean_y, squares, product = _blurred(torch.stack([x, y, x * x + y * y, x * y]))
        alike, power = 2 * mean_x * mean_y, mean_x**2 + mean_y**2
        similarity = (2 * product - alike + C2) / (squares - power + C2)
        if scale == len(weights) - 1:
            similarity = similarity * (alike + C1) / (power + C1)
        factors.append(similarity.mean((1, 2)))
    return (torch.stack(factors, 1).clamp(min=1e-6) ** (weights / weights.sum())).prod(1).mean()


def _blurred(images: Tensor) -> Tensor:
    """Gaussian means wherever the window fits; matrix products beat a one-channel convolution."""
    down, along = (_windows(size).to(images) for size in images.shape[-2:])
    return down @ images @ along.T


def _windows(size: int) -> Tensor:
    width = min(WINDOW, size)
    offsets = torch.arange(size) - torch.arange(size - width + 1)[:, None] - (width - 1) / 2
    weights = torch.exp(-0.5 * (offsets / SIGMA) ** 2) * (offsets.abs() < width / 2)
    return weights / weights.sum(1, keepdim=True)
