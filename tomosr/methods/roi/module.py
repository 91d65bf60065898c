"""`experiment=roi`: learn from the zoomed regions how to sharpen the whole overview."""

import math
from copy import deepcopy
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from tomosr.evaluation.comparison import Comparison
from tomosr.geometry import Grid, Scan, Volume
from tomosr.methods.roi.air import Air, find_air
from tomosr.methods.roi.datamodule import SlabDataModule
from tomosr.methods.roi.info import ROIInfo, ROISpec
from tomosr.methods.roi.overview import Overview, Source, native_grid
from tomosr.methods.roi.soap import SOAP
from tomosr.methods.roi.tiles import in_tiles, margin_for
from tomosr.methods.roi.trust.checks import warn_if_unlike_training
from tomosr.methods.roi.trust.codebook import REACH, Codebook
from tomosr.methods.roi.trust.scores import ZoomTest
from tomosr.methods.roi.zoom.pair import MAX_REACH
from tomosr.networks.base import trait
from tomosr.networks.subpixel import SubPixel, trimmed
from tomosr.operators.resample import covering, repeated_volume, resampled
from tomosr.recon.base import Reconstruction
from tomosr.support.errors import InputError
from tomosr.support.memory import budget
from tomosr.training.datamodule import Batch
from tomosr.training.slices.module import SlabModule

SUBPIXEL_LR = 5e-3
DECAY, FLAT_DECAY = 0.05, 0.3  # of the weights; one slice is soon learned by heart
AVERAGED_STEPS = 100


class ROIModule(SlabModule):
    """Sharpens an overview: by the sub-pixel method, or the paper's A or B with any 2D network.

    Args:
        network: `subpixel`, `msd`, `unet` or your own 2D network; `auto` follows the DataModule.
        lr: The highest learning rate.
        precision: `auto`, `float32` or `bfloat16`.
        **network_options: The network's own arguments, such as `width` and `depth`.

    Examples:
        >>> from pytorch_lightning import Trainer
        >>> from tomosr.data import SlabDataModule
        >>> from tomosr.models import ROIModule
        >>> from tomosr.simulate.phantoms.foam import Foam
        >>> model = ROIModule(width=8)
        >>> data = SlabDataModule(phantom=Foam(size=32, zoom=2))
        >>> trainer = Trainer(max_steps=2, enable_progress_bar=False, enable_model_summary=False)
        >>> trainer.fit(model, data)
        >>> trainer.predict(model, data)[0].shape
        torch.Size([64, 64, 64])
    """

    name = "roi"
    networks = ("subpixel", "msd", "unet")
    datamodule_type, info_type = SlabDataModule, ROIInfo
    takes_volumes = True
    residual = True
    info: ROIInfo

    def auto_settings(self, data: Any) -> dict[str, Any]:
        return {"network": "msd" if data.implied_method in ("a", "b") else "subpixel"}

    def make_sample_spec(self, data: Any) -> ROISpec:
        own = self.trained_info
        in_3d = self.network_name == "subpixel"
        method = data.implied_method or ("subpixel" if in_3d else "a")
        if own and data.method == "auto":
            method = own.method
        if in_3d != (method == "subpixel"):
            key = f"data.slab={data.slab}" if data.method == "auto" else f"data.method={method}"
            needed = "a 2D network, such as model=msd or model=unet" if in_3d else "model=subpixel"
            raise InputError(
                f"{key} needs {needed}, not model={self.network_name}. Leave out one of the two."
            )
        if not in_3d:
            return ROISpec(method=method, trained=own)
        with torch.device("meta"):
            reach = SubPixel(**self.network_options).reach
        if reach > MAX_REACH:
            raise InputError(
                f"model.depth={reach - 1} is more than the sub-pixel network's {MAX_REACH - 1}. "
                "Raise model.width instead, or choose model=msd."
            )
        return ROISpec(method=method, reach=reach, trained=own)

    @property
    def is_subpixel(self) -> bool:
        return self.info.method == "subpixel"

    def prediction_keys(self) -> set[str]:
        return {"uncertainty", "skip"} if self.is_subpixel else {"uncertainty"}

    def build_network(self) -> None:
        if not self.is_subpixel:
            return super().build_network()
        self.network = self.make_network(
            in_channels=2, out_channels=1, scale=self.info.factors, flat=self.info.flat
        )
        # A small zoom stops training early, while the weights still jitter; their mean does not.
        self.averaged = deepcopy(self.network).requires_grad_(False)

    def forward(self, inputs: Tensor) -> Tensor:
        if not self.is_subpixel:
            return super().forward(inputs)
        mean, std = self.info.target_mean, self.info.target_std
        network = self.network if self.training else self.averaged
        return self.run(network, (inputs - mean) / std).mul_(std).add_(mean)

    def on_fine_tune_start(self) -> None:
        if self.is_subpixel:
            self.network.load_state_dict(self.averaged.state_dict())

    def make_optimizer(self) -> torch.optim.Optimizer:
        if not self.is_subpixel:
            return super().make_optimizer()
        decay = FLAT_DECAY if self.info.flat else DECAY
        return SOAP(self.network.parameters(), self.lr or SUBPIXEL_LR, decay)

    @torch.no_grad()
    def on_train_batch_end(self, *_: Any) -> None:
        if self.is_subpixel:
            share = 1 / min(1 + self.global_step / 10, AVERAGED_STEPS)
            pairs = zip(self.averaged.parameters(), self.network.parameters(), strict=True)
            for mean, latest in pairs:
                mean.lerp_(latest, share)

    def loss(self, batch: Batch) -> Tensor:
        if not self.is_subpixel:
            return super().loss(batch)
        weight = batch["weight"]
        for axis, k in enumerate(self.info.factors):
            weight = weight.repeat_interleave(k, axis - 3)
        error = (self(batch["input"]) - batch["target"]) / self.info.data_range
        return (error.square() * weight).mean()

    def update_scores(self, prediction: Tensor, batch: Batch, batch_idx: int) -> None:
        if isinstance(self.network, SubPixel):  # picture only the overview's voxels in question
            batch = batch | {"input": trimmed(batch["input"][:, 1:], self.network.margin)}
        super().update_scores(prediction, batch, batch_idx)
        if "cluster" in batch and self.info.codebook:
            z, y, x = (clusters := batch["cluster"][0]).shape
            error = (prediction - batch["target"]).float().reshape(1, -1, *prediction.shape[-2:])
            squares, means = (F.adaptive_avg_pool3d(e, (z, y, x)) for e in (error**2, error))
            values = torch.cat([torch.ones_like(means), squares, means**2]).flatten(1)
            self.error_sums.index_add_(1, clusters.flatten(), values)

    def on_validation_epoch_start(self) -> None:
        count = len(self.info.codebook["radii"]) if self.info.codebook else 0
        self.error_sums = torch.zeros(3, count, device=self.device)

    def on_validation_epoch_end(self) -> None:
        """The expected errors are saved with the weights that made them."""
        super().on_validation_epoch_end()
        sums = self.trainer.strategy.reduce(self.error_sums, reduce_op="sum").cpu().numpy()
        if self.info.codebook and sums.any() and np.isfinite(sums).all():
            calibrated = Codebook(**self.info.codebook).calibrated(sums.astype(float))
            self.info = replace(self.info, codebook=asdict(calibrated))

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_load_checkpoint(checkpoint)
        data = self._trainer and self.trainer.datamodule  # type: ignore[attr-defined]
        if data and "training" in checkpoint and not self.info.codebook:
            # The first release held out other voxels, so its best loss says nothing now.
            checkpoint["training"] |= {"val_loss": math.inf, "validations_since_best": 0}
            self.info = replace(
                self.info, codebook=data.info.codebook, grey_range=data.info.grey_range
            )
            self.attach(data)

    def default_grid(self, source: Source) -> Grid:
        grid = native_grid(source)
        z, y, x = (1, 1, 1) if self.info.method == "b" else self.info.factors
        return grid.subdivided((z if grid.shape[0] > 1 else 1, y, x))

    def predict_volume(self, source: Source, grid: Grid, recon: Reconstruction) -> Volume:
        overview = Overview(source, recon)
        result = self._on_grid(overview, grid)
        warn_if_unlike_training(overview, self.info)
        return result

    def uncertainty_volume(self, source: Source, grid: Grid, recon: Reconstruction) -> Volume:
        """The result's expected absolute error, on the input's voxels that cover `grid`."""
        if not (self.info.codebook and self.info.codebook["errors"]):
            raise InputError(
                "uncertainty= needs a model that measured its errors in validation, and this one "
                "has not. Train it on briefly, with init=."
            )
        overview, codebook = Overview(source, recon), Codebook(**self.info.codebook)
        whole = overview.grid
        start, stop = overview.box_around(_levelled(grid, overview).corners[:, ::-1])
        start, stop = np.maximum(start, 0), np.minimum(stop, whole.shape)
        margin = REACH * np.array([whole.shape[0] > 1 and not self.info.flat, 1, 1])
        coarse = overview.window(start - margin, stop + margin)

        def read(first: int, last: int) -> np.ndarray:
            block = coarse.read(first, last + 2 * margin[0])
            parts = [block] if margin[0] else block[:, None]
            return np.concatenate([codebook.expected_error(each) for each in parts])

        fitting = min(budget(recon.memory) // 2, 2e9) // (80 * np.prod(coarse.grid.shape[1:]))
        return Volume(whole.box(start, stop), read, int(np.clip(fitting - 2 * margin[0], 1, 56)))

    def compare(self, case: ZoomTest) -> Comparison:
        self.eval()
        overview = Overview(case.pair.surroundings(case.box), case.recon)
        return case.compare(self._on_grid(overview, case.pair.fine_grid(case.box)).load())

    def _on_grid(self, overview: Overview, grid: Grid) -> Volume:
        """The result is computed on voxels that divide the overview's, and then moved to `grid`."""
        whole = overview.grid
        wanted = _levelled(grid, overview)
        if (
            np.abs(np.subtract(wanted.center, whole.center)) >= (wanted.size + whole.size) / 2
        ).any():
            low, high = (
                each.round(4).tolist() for each in (whole.corner, whole.corner + whole.size)
            )
            raise InputError(
                f"grid.center={list(grid.center)} puts the grid outside {overview.source.name}, "
                f"which reaches from {low} to {high} mm."
            )
        factors = np.array((1, 1, 1) if self.info.method == "b" else self.info.factors)
        first, last = covering(whole.subdivided(factors), wanted)
        start, stop = np.maximum(first // factors, 0), np.minimum(-(-last // factors), whole.shape)
        memory = overview.recon.memory
        if isinstance(self.network, SubPixel):
            taps = np.array(self.info.sharpening)
            margin = margin_for(self.network, taps)
            coarse = overview.window(start - margin, stop + margin)
            result = in_tiles(self, self.network, taps, coarse, memory, self._air(overview))
        else:
            reach, multiple = trait(self.network, "reach"), trait(self.network, "multiple")
            margin = -(-np.array([self.info.slab // 2, reach, reach]) // factors)
            start = (
                np.maximum(start - margin, 0) // (1, multiple, multiple) * (1, multiple, multiple)
            )
            coarse = overview.window(start, np.minimum(stop + margin, whole.shape))
            result = self.slicewise(repeated_volume(coarse, factors), memory)
        return replace(resampled(result, wanted), grid=grid)

    def _air(self, overview: Overview) -> Air | None:
        if not self.skip_air:
            return None
        whole = overview.window((0, 0, 0), overview.grid.shape)
        from_scan = isinstance(overview.source, Scan)
        return find_air(whole, self.info.grey_range, self.info.flat, from_scan)


class MSDModule(ROIModule):
    """The paper's method A or B with the mixed-scale dense network.

    Args:
        **options: `depth`, the number of layers; and `lr`, Adam's highest learning rate.

    Examples:
        >>> from pytorch_lightning import Trainer
        >>> from tomosr.data import SlabDataModule
        >>> from tomosr.models import MSDModule
        >>> from tomosr.simulate.phantoms.foam import Foam
        >>> model = MSDModule(depth=3)
        >>> data = SlabDataModule(phantom=Foam(size=32, zoom=2))
        >>> trainer = Trainer(max_steps=2, enable_progress_bar=False, enable_model_summary=False)
        >>> trainer.fit(model, data)
        >>> trainer.predict(model, data)[0].shape
        torch.Size([64, 64, 64])
    """

    only_network = "msd"

    def __init__(self, **options: Any) -> None:
        options["network"] = self.only_network
        super().__init__(**options)


class UNetModule(ROIModule):
    """The paper's method A or B with the U-net.

    Args:
        **options: `width`, the channels at the finest level; `lr` and `precision`.

    Examples:
        >>> from pytorch_lightning import Trainer
        >>> from tomosr.data import SlabDataModule
        >>> from tomosr.models import UNetModule
        >>> from tomosr.simulate.phantoms.foam import Foam
        >>> model = UNetModule(width=2)
        >>> data = SlabDataModule(phantom=Foam(size=32, zoom=2))
        >>> trainer = Trainer(max_steps=2, enable_progress_bar=False, enable_model_summary=False)
        >>> trainer.fit(model, data)
        >>> trainer.predict(model, data)[0].shape
        torch.Size([64, 64, 64])
    """

    only_network = "unet"

    def __init__(self, **options: Any) -> None:
        options["network"] = self.only_network
        super().__init__(**options)


def _levelled(grid: Grid, overview: Overview) -> Grid:
    """For a 2D overview, whose height and thickness mean nothing, `grid` laid in its slice."""
    own = overview.grid
    if own.shape[0] > 1:
        return grid
    if grid.shape[0] > 1:
        raise InputError(
            f"{overview.source.name} is 2D and gives one slice, but grid.shape={list(grid.shape)} "
            "has more. Make its first number 1."
        )
    voxel, center = (own.voxel_size[0], *grid.voxel_size[1:]), (own.center[0], *grid.center[1:])
    return Grid(grid.shape, voxel, center)
