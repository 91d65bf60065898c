"""The validation scores and pictures, named alike for every method."""

import torch
from torch import Tensor, nn
from torchmetrics import MeanSquaredError
from torchmetrics.image import PeakSignalNoiseRatio, StructuralSimilarityIndexMeasure

SSIM_WINDOW = 7


class Scores(nn.Module):
    """MSE, PSNR and SSIM over the validation samples of all ranks."""

    def __init__(self, data_range: float) -> None:
        super().__init__()
        self.mse = MeanSquaredError()
        self.psnr = PeakSignalNoiseRatio(data_range)
        self.ssim = StructuralSimilarityIndexMeasure(
            gaussian_kernel=False, kernel_size=SSIM_WINDOW, data_range=data_range
        )

    def update(self, images: Tensor, targets: Tensor) -> None:
        images, targets = (
            each.float().reshape(-1, 1, *each.shape[-2:]).contiguous() for each in (images, targets)
        )
        self.mse.update(images, targets)
        self.psnr.update(images, targets)
        if min(images.shape[-2:]) >= SSIM_WINDOW:
            some = slice(None, None, max(1, len(images) // 4))  # SSIM costs more than the network
            self.ssim.update(images[some], targets[some])

    def finish(self) -> dict[str, Tensor]:
        """The scores so far; the next update starts afresh."""
        metrics = {"mse": self.mse, "psnr": self.psnr, "ssim": self.ssim}
        scores = {name: each.compute() for name, each in metrics.items() if each.update_called}
        for each in metrics.values():
            each.reset()
        return scores


def picture(images: Tensor, low: float, high: float) -> Tensor:
    """The middle image of the first sample, mapped from [low, high] to [0, 1]."""
    stack = images[0].reshape(-1, *images.shape[-2:])
    middle = stack[len(stack) // 2].float().cpu()
    return torch.nan_to_num((middle - low) / (high - low)).clamp(0, 1)[None]
