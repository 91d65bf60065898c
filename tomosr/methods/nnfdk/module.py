"""`experiment=nnfdk`: learned FDK filters, joined voxel by voxel by a small perceptron."""

import copy
import logging
import math
from typing import Any

import numpy as np
import torch
from pytorch_lightning.loggers import TensorBoardLogger
from torch import Tensor

from tomosr.geometry import Grid, Scan, Volume
from tomosr.methods.nnfdk.datamodule import NNFDKDataModule, NNFDKInfo, NNFDKSpec
from tomosr.methods.nnfdk.levenberg import LevenbergMarquardt
from tomosr.methods.nnfdk.voxel_fit import VoxelFit, start_from_best
from tomosr.networks.binning import for_other_pixels
from tomosr.networks.nnfdk import NNFDK
from tomosr.recon.base import Reconstruction
from tomosr.recon.fdk import fdk_like
from tomosr.support.errors import InputError, check_choice, check_whole
from tomosr.training.datamodule import Batch
from tomosr.training.pairs.module import PairModule
from tomosr.training.scan_profile import SAME, differs, pixel_at_axis, warn

log = logging.getLogger(__name__)

ADAM_LR = 0.05
MAX_PIXEL_RATIO = 4.2
THICK_ENOUGH = 128  # slices; FDK is slower on thinner slabs


class NNFDKModule(PairModule):
    """NN-FDK: a few FDK volumes with learned filters, joined voxel by voxel by a perceptron.

    Args:
        network: `nnfdk`.
        optimizer: `lm` is Levenberg-Marquardt on voxels, which needs no schedule; `adam` trains
            on slabs, through the FDK layer.
        starts: Random starts that `lm` tries on a few voxels, to go on from the best.
        **keys: `hidden`, the number of filters; and `lr`, Adam's highest learning rate.

    Examples:
        >>> from pytorch_lightning import Trainer
        >>> from tomosr.data import NNFDKDataModule
        >>> from tomosr.models import NNFDKModule
        >>> from tomosr.simulate.phantoms.fourshape import Fourshape
        >>> model = NNFDKModule(starts=1)
        >>> data = NNFDKDataModule(voxels=500, phantom=Fourshape(size=16, views=12))
        >>> trainer = Trainer(max_steps=2, enable_progress_bar=False, enable_model_summary=False)
        >>> trainer.fit(model, data)
        >>> trainer.predict(model, data)[0].shape
        torch.Size([16, 16, 16])
    """

    name = "nnfdk"
    networks = ("nnfdk",)
    datamodule_type, info_type = NNFDKDataModule, NNFDKInfo
    info: NNFDKInfo

    def __init__(
        self, network: str = "nnfdk", optimizer: str = "lm", starts: int = 8, **keys: Any
    ) -> None:
        super().__init__(network, **keys)
        check_choice("model.optimizer", optimizer, ("lm", "adam"))
        check_whole("model.starts", starts)
        self.automatic_optimization, self.starts = optimizer == "adam", starts

    def make_sample_spec(self, data: Any) -> NNFDKSpec:
        if self.network_name != "nnfdk":
            raise InputError(
                "experiment=nnfdk needs model=nnfdk. For others, use experiment=postprocess."
            )
        return NNFDKSpec(slabs=self.automatic_optimization, trained=self.trained_info)

    def build_network(self) -> None:
        network = self.make_network(n_columns=self.info.scans.n_columns)
        assert isinstance(network, NNFDK)
        network.set_scaling(**self.info.scaling)
        self.network = network

    def forward(self, features: Tensor) -> Tensor:
        """Voxels' values (...) from their features (feature, ...)."""
        return self.network(features)

    # Application

    def predict_volume(self, source: Scan, grid: Grid, recon: Reconstruction) -> Volume:
        self.warn_if_recon_changed(recon)
        bank = self._filters_for(source)
        self.info.scans.warn_if_unlike(source)
        fdk = fdk_like(recon).operator(source, grid, bank)
        network = copy.deepcopy(self.network)

        def combine(volumes: Tensor) -> Tensor:  # on whichever device the back end works
            return network.to(volumes.device).combine(volumes)

        def read(start: int, stop: int) -> np.ndarray:
            return fdk.slab(source.projections, start, stop, combine).numpy()

        # A slab is held once for each filter, so deep volumes go in halves even where they fit.
        half = max(math.ceil(grid.shape[0] / 32) * 16, THICK_ENOUGH)
        return Volume(grid, read, min(fdk.slab_depth(), half), name=source.name)

    def _filters_for(self, scan: Scan) -> Tensor:
        """The learned filters, resampled if need be so that they act alike on lengths in mm."""
        trained, pixel = self.info.scans, pixel_at_axis(scan)
        bank, ratio = self.network.filters().detach().cpu(), pixel / trained.pixel
        found, learned = f"has pixels of {pixel:.4g} mm at the axis", f"{trained.pixel:.4g} mm"
        if differs(ratio, MAX_PIXEL_RATIO):
            raise InputError(
                f"{scan.name} {found}, too far from the model's {learned}. "
                "Check its pixel size and distances, or train on scans like this one."
            )
        width = scan.geometry.n_columns * ratio / trained.n_columns
        if width > SAME:  # offsets beyond the filters' ends count for nothing
            finding = f"has a width of {scan.geometry.n_columns * pixel:.4g} mm at the axis"
            warn(scan.name, finding, f"{trained.n_columns * trained.pixel:.4g} mm")
        if differs(ratio):
            log.warning(
                "%s %s; the model's filters were adapted from %s.", scan.name, found, learned
            )
            bank = torch.from_numpy(for_other_pixels(bank.double().numpy(), ratio)).float()
        return bank

    # Training

    def configure_optimizers(self) -> Any:
        if self.automatic_optimization:
            return super().configure_optimizers()
        return LevenbergMarquardt(self.parameters())

    def make_optimizer(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters(), self.lr or ADAM_LR)

    def loss(self, batch: dict[str, Any]) -> Tensor:
        fdk, mask = batch["fdk"], batch["mask"]
        fdk.filter = self.network.filters()
        shift = torch.tensordot(self.network.feature_weights(), batch["shift"], 1)
        volumes = (fdk(batch["input"]) + shift) * batch["gain"]
        error = self.network.combine(volumes) - batch["target"] * batch["gain"]
        return (error[mask] / self.info.data_range).square().sum() / mask.sum().clamp(min=1)

    def training_step(self, batch: Batch, batch_idx: int) -> Tensor | None:
        if self.automatic_optimization:
            return super().training_step(batch, batch_idx)
        network, optimizer = self.network, self.trainer.optimizers[0]
        assert isinstance(optimizer, LevenbergMarquardt)
        inputs, targets = (
            network.scaled_inputs(batch["input"]),
            network.scaled_targets(batch["target"]),
        )
        problem = VoxelFit(network, inputs, targets, self.trainer.strategy)
        if self.global_step == 0 and self.starts > 1 and not self.is_fine_tuning:
            start_from_best(problem, self.starts, self.trainer.datamodule.seed)  # type: ignore[attr-defined]
        error = self.optimizers().step(problem=problem)  # type: ignore[union-attr]
        if optimizer.finished and not self.trainer.should_stop:
            log.info("Levenberg-Marquardt has converged: %s.", optimizer.finished)
            self.trainer.should_stop = True
        # As `val/loss` is: the targets span half a unit.
        loss = torch.tensor(4 * error / (len(targets) * self.trainer.world_size))
        self.log_dict({"train/loss": loss, "train/damping": optimizer.param_groups[0]["damping"]})
        return loss

    def validation_step(self, batch: Batch, batch_idx: int) -> None:
        self.scores.update(self(batch["input"][0])[None], batch["target"])
        self.baseline_scores.update(batch["baseline"], batch["target"])
        shown = {key: batch[f"picture_{key}"] for key in ("baseline", "target")}
        prediction = self(batch["picture_input"][0])[None, None]
        self.update_scores(prediction, shown | {"input": shown["baseline"]}, batch_idx)

    def on_train_epoch_end(self) -> None:
        # Drawing takes longer than a step, so the filters are shown ever more rarely.
        trainer, epoch = self.trainer, self.current_epoch
        is_due = epoch & (epoch + 1) == 0 or trainer.should_stop
        if is_due and trainer.is_global_zero and isinstance(self.logger, TensorBoardLogger):
            figure = filter_figure(self.network.filters().detach().cpu().numpy())
            self.logger.experiment.add_figure("filters", figure, self.global_step, close=False)


def filter_figure(bank: np.ndarray) -> Any:
    """Each filter's middle taps, and its frequency response."""
    from matplotlib.figure import Figure  # slow to import, and prediction has no use for it

    figure = Figure(figsize=(8, 3))
    taps, response = figure.subplots(1, 2)
    reach = bank.shape[1] // 2
    offsets = np.arange(-min(reach, 16), min(reach, 16) + 1)
    taps.plot(offsets, bank[:, reach + offsets].T)
    taps.set_title("taps, by offset in pixels")
    spectra = np.fft.rfft(np.fft.ifftshift(bank, 1)).real
    response.plot(np.fft.rfftfreq(bank.shape[1]), spectra.T)
    response.set_title("response, by cycles a pixel")
    return figure
