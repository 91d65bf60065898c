"""UDNN's two ways to predict: as a correction to cubic interpolation, or as the paper does.

Both map sinograms of line integrals (batch, 1, views, columns) to the views in between:
`predict_patches` those of training, and `predict_sinograms` those of any height.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from tomosr.methods.udnn.datamodule import UDNNInfo, sinogram_features
from tomosr.networks.base import trait
from tomosr.recon.views.interpolation import cubic_between
from tomosr.training.datamodule import Batch
from tomosr.training.views.module import convolutions, start_at_zero

SMALLEST_SPREAD = 1e-4  # of a patch's transmission; noise-free air has none

Run = Callable[[Tensor], Tensor]  # applies the network, at once or in tiles


@dataclass(frozen=True)
class ResidualVariant:
    """The network corrects the cubic interpolation, over a whole sinogram at once."""

    info: UDNNInfo

    def in_channels(self) -> int:
        return len(self.info.feature_sizes)

    def initialise(self, network: nn.Module) -> None:
        start_at_zero(network)

    def predict_patches(self, sinograms: Tensor, run: Run) -> Tensor:
        features = sinogram_features(sinograms - self.info.mean)
        correction = run(features / features.new_tensor(self.info.feature_sizes)[:, None, None])
        cubic = cubic_between(sinograms, self.info.factor)
        return cubic + self.info.cubic_error * correction

    def predict_sinograms(self, sinograms: Tensor, run: Run) -> Tensor:
        return self.predict_patches(sinograms, run)

    def reach(self, network: nn.Module) -> int:
        """Return how many views beyond a gap affect its result."""
        return trait(network, "reach") + 1

    def loss(self, batch: Batch, run: Run) -> Tensor:
        error = self.predict_patches(batch["input"], run) - batch["target"]
        return (error / self.info.cubic_error).square().mean()

    def clip_gradients(self, network: nn.Module) -> None:
        # A patch with an edge in it has a hundred times the usual gradient.
        nn.utils.clip_grad_norm_(network.parameters(), 1)


@dataclass(frozen=True)
class PaperVariant:
    """The network predicts transmission, in patches that are each normalised by themselves."""

    info: UDNNInfo

    def in_channels(self) -> int:
        return 1

    def initialise(self, network: nn.Module) -> None:
        for layer in convolutions(network):
            nn.init.normal_(layer.weight, std=0.001)
            if layer.bias is not None:
                nn.init.zeros_(layer.bias)

    def predict_patches(self, sinograms: Tensor, run: Run) -> Tensor:
        measured = torch.exp(-sinograms)
        darkest = measured.amin((1, 2, 3), keepdim=True) / 2
        return -_predict_transmission(measured, run).maximum(darkest).log()

    def predict_sinograms(self, sinograms: Tensor, run: Run) -> Tensor:
        """A patch slides along by one view, and the transmission is averaged where they overlap."""
        n_rows, _, n_views, n_columns = sinograms.shape
        total = sinograms.new_zeros(n_rows, self.info.factor - 1, n_views - 1, n_columns)
        count, height = sinograms.new_zeros(n_views - 1, 1), self.info.views
        for first in range(n_views - height + 1):
            gaps, patches = (
                slice(first, first + height - 1),
                sinograms[:, :, first : first + height],
            )
            total[:, :, gaps] += torch.exp(-self.predict_patches(patches, run))
            count[gaps] += 1
        return -(total / count).log()

    def reach(self, network: nn.Module) -> int:
        return self.info.views - 2

    def loss(self, batch: Batch, run: Run) -> Tensor:
        predicted = _predict_transmission(torch.exp(-batch["input"]), run)
        return F.mse_loss(predicted, torch.exp(-batch["target"]))

    def clip_gradients(self, network: nn.Module) -> None:
        """The paper does not clip them."""


def _predict_transmission(measured: Tensor, run: Run) -> Tensor:
    """The network sees each patch with a mean of 0.5 and a standard deviation of 0.25."""
    std, mean = torch.std_mean(measured, (1, 2, 3), keepdim=True)
    span = 4 * std.clamp(min=SMALLEST_SPREAD)
    return (run((measured - mean) / span + 0.5) - 0.5) * span + mean
