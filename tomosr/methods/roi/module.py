"""`experiment=roi`: learn from the zoomed regions how to sharpen the whole overview."""

import logging
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from tomosr.evaluation.comparison import Comparison
from tomosr.geometry import Grid, Volume
from tomosr.methods.roi.datamodule import ROIDataModule
from tomosr.methods.roi.info import ROIInfo, ROISpec
from tomosr.methods.roi.overview import Overview, Source, native_grid
from tomosr.methods.roi.slicewise.variant import SlicewiseVariant
from tomosr.methods.roi.subpixel.variant import SubPixelVariant
from tomosr.methods.roi.trust.checks import warn_if_unlike_training
from tomosr.methods.roi.trust.consistency import Probe, consistency, probes
from tomosr.methods.roi.trust.scores import ZoomTest
from tomosr.methods.roi.trust.survey import survey
from tomosr.methods.roi.uncertainty import Codebook, error_statistics, expected_error_volume
from tomosr.methods.roi.variant import Variant
from tomosr.operators.resample import covering, resampled
from tomosr.recon.base import Reconstruction
from tomosr.support.errors import InputError
from tomosr.training.datamodule import Batch
from tomosr.training.slices.module import SlabModule

log = logging.getLogger(__name__)

VARIANTS: dict[str, type[Variant]] = {  # by `data.method`
    "subpixel": SubPixelVariant,
    "a": SlicewiseVariant,
    "b": SlicewiseVariant,
}


class ROIModule(SlabModule):
    """Sharpens an overview: by the sub-pixel method, or the paper's A or B with any 2D network.

    Args:
        network: `subpixel`, `msd`, `unet` or your own 2D network; `auto` follows the DataModule.
        lr: The highest learning rate.
        precision: `auto`, `float32` or `bfloat16`.
        **network_options: The network's own arguments, such as `width` and `depth`.

    Examples:
        >>> from pytorch_lightning import Trainer
        >>> from tomosr.data import ROIDataModule
        >>> from tomosr.models import ROIModule
        >>> from tomosr.simulate.phantoms.foam import Foam
        >>> model = ROIModule(width=8)
        >>> data = ROIDataModule(phantom=Foam(size=32, zoom=2))
        >>> trainer = Trainer(max_steps=2, enable_progress_bar=False, enable_model_summary=False)
        >>> trainer.fit(model, data)
        >>> trainer.predict(model, data)[0].shape
        torch.Size([64, 64, 64])
    """

    name = "roi"
    networks = ("subpixel", "msd", "unet")
    datamodule_type, info_type = ROIDataModule, ROIInfo
    takes_volumes = True
    residual = True
    info: ROIInfo

    @property
    def variant(self) -> Variant:
        return VARIANTS[self.info.method](self)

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
        return VARIANTS[method](self).sample_spec(method)

    def build_network(self) -> None:
        self.variant.build_network()

    def forward(self, inputs: Tensor) -> Tensor:
        return self.variant.forward(inputs)

    # Training

    def on_fine_tune_start(self) -> None:
        self.variant.on_fine_tune_start()

    def make_optimizer(self) -> torch.optim.Optimizer:
        return self.variant.make_optimizer()

    def on_train_batch_end(self, *_: Any) -> None:
        self.variant.on_step_end()

    def loss(self, batch: Batch) -> Tensor:
        return self.variant.loss(batch)

    def update_scores(self, prediction: Tensor, batch: Batch, batch_idx: int) -> None:
        holes, baseline = batch["target"].isnan(), batch["baseline"]  # where the zoom is clipped
        prediction = torch.where(holes, baseline, prediction)
        batch = batch | {"target": torch.where(holes, baseline, batch["target"])}
        shown = batch | {"input": self.variant.input_to_show(batch["input"])}
        super().update_scores(prediction, shown, batch_idx)
        if "cluster" in batch and self.info.codebook:
            clusters = batch["cluster"][0]
            statistics = error_statistics(prediction - batch["target"], clusters.shape)
            self.error_sums.index_add_(1, clusters.flatten(), statistics)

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
        """A run that is resumed without a codebook takes its DataModule's, to calibrate it."""
        super().on_load_checkpoint(checkpoint)
        data = self._trainer and self.trainer.datamodule  # type: ignore[attr-defined]
        if data and "training" in checkpoint and not self.info.codebook:
            self.info = replace(
                self.info,
                codebook=data.info.codebook,
                grey_range=data.info.grey_range,
                grey_range_of_middle_slice=False,
            )
            self.attach(data)

    # Application

    def prediction_keys(self) -> set[str]:
        return set(self.variant.prediction_keys)

    def default_grid(self, source: Source) -> Grid:
        return self._subdivided(native_grid(source))

    def _subdivided(self, grid: Grid) -> Grid:
        z, y, x = self.info.output_factors
        return grid.subdivided((z if grid.shape[0] > 1 else 1, y, x))

    def predict_volume(self, source: Source, grid: Grid, recon: Reconstruction) -> Volume:
        overview = Overview(source, recon)
        result = self._on_grid(overview, grid)
        for doubt in self.info.doubts:
            log.warning("When this model was trained: %s", doubt)
        seen = survey(overview)
        warn_if_unlike_training(overview, seen, self.info)
        boxes = probes(overview, seen, self.info.factors)
        figure, _ = self._consistency(source.name, boxes, recon)
        return replace(result, report={"consistency": figure})

    def uncertainty_volume(self, source: Source, grid: Grid, recon: Reconstruction) -> Volume:
        """Return the result's expected absolute error, on the input's voxels that cover `grid`."""
        if not (self.info.codebook and self.info.codebook["errors"]):
            raise InputError(
                "uncertainty= needs a model that measured its errors in validation, and this one "
                "has not. Train it on briefly, with init=."
            )
        overview, codebook = Overview(source, recon), Codebook(**self.info.codebook)
        return expected_error_volume(
            codebook, overview, _in_overview_plane(grid, overview), self.info.flat
        )

    def compare(self, case: ZoomTest) -> Comparison:
        self.eval()
        overview = Overview(case.pair.surroundings(case.box), case.recon)
        scored = case.compare(self._on_grid(overview, case.pair.fine_grid(case.box)).load())
        figure, doubts = self._consistency("the overview", case.probes, case.recon)
        extra = scored.extra | {"consistency": figure}
        return replace(scored, extra=extra, doubts=[*case.info.doubts, *doubts])

    def _consistency(
        self, name: str, boxes: list[Probe], recon: Reconstruction
    ) -> tuple[float, list[str]]:
        def sharpen(around: Volume, box: Grid) -> np.ndarray:
            return self._on_grid(Overview(around, recon), self._subdivided(box)).load()

        skip_air, self.skip_air = self.skip_air, False  # a box has too little air to measure
        try:
            return consistency(name, boxes, sharpen, self.info)
        finally:
            self.skip_air = skip_air

    def _on_grid(self, overview: Overview, grid: Grid) -> Volume:
        """The result is computed on voxels that divide the overview's, and then moved to `grid`."""
        whole = overview.grid
        wanted = _in_overview_plane(grid, overview)
        distance = np.abs(np.subtract(wanted.center, whole.center))
        if (distance >= (wanted.size + whole.size) / 2).any():
            low = whole.corner.round(4).tolist()
            high = (whole.corner + whole.size).round(4).tolist()
            raise InputError(
                f"grid.center={list(grid.center)} puts the grid outside {overview.source.name}, "
                f"which reaches from {low} to {high} mm."
            )
        factors = np.array(self.info.output_factors)
        first, last = covering(whole.subdivided(factors), wanted)
        start, stop = np.maximum(first // factors, 0), np.minimum(-(-last // factors), whole.shape)
        result = self.variant.predict_box(overview, start, stop)
        return replace(resampled(result, wanted), grid=grid)


class MSDModule(ROIModule):
    """The paper's method A or B with the mixed-scale dense network.

    Args:
        **options: `depth`, the number of layers; and `lr`, Adam's highest learning rate.

    Examples:
        >>> from pytorch_lightning import Trainer
        >>> from tomosr.data import ROIDataModule
        >>> from tomosr.models import MSDModule
        >>> from tomosr.simulate.phantoms.foam import Foam
        >>> model = MSDModule(depth=3)
        >>> data = ROIDataModule(phantom=Foam(size=32, zoom=2))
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
        >>> from tomosr.data import ROIDataModule
        >>> from tomosr.models import UNetModule
        >>> from tomosr.simulate.phantoms.foam import Foam
        >>> model = UNetModule(width=2)
        >>> data = ROIDataModule(phantom=Foam(size=32, zoom=2))
        >>> trainer = Trainer(max_steps=2, enable_progress_bar=False, enable_model_summary=False)
        >>> trainer.fit(model, data)
        >>> trainer.predict(model, data)[0].shape
        torch.Size([64, 64, 64])
    """

    only_network = "unet"

    def __init__(self, **options: Any) -> None:
        options["network"] = self.only_network
        super().__init__(**options)


def _in_overview_plane(grid: Grid, overview: Overview) -> Grid:
    """Return `grid`, moved into the slice of a 2D overview, whose z and thickness mean nothing."""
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
