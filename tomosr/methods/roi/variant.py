"""What differs between the kinds of ROI network. `ROIModule` hands these steps to a variant."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from tomosr.geometry import Volume
from tomosr.methods.roi.info import ROIInfo, ROISpec
from tomosr.methods.roi.overview import Overview
from tomosr.training.datamodule import Batch
from tomosr.training.slices.module import SlabModule


@dataclass(frozen=True)
class Variant(ABC):
    """A variant has no state. Networks belong to `model`, which so names their weights."""

    prediction_keys: ClassVar[frozenset[str]] = frozenset({"uncertainty"})

    model: SlabModule

    @property
    def info(self) -> ROIInfo:
        info: Any = self.model.info
        return info

    def sample_spec(self, method: str) -> ROISpec:
        """Return which samples the network needs. It may not be built yet."""
        return ROISpec(method=method, trained=self.model.trained_info)

    @abstractmethod
    def build_network(self) -> None: ...

    @abstractmethod
    def forward(self, inputs: Tensor) -> Tensor: ...

    @abstractmethod
    def loss(self, batch: Batch) -> Tensor: ...

    @abstractmethod
    def make_optimizer(self) -> torch.optim.Optimizer: ...

    @abstractmethod
    def predict_box(self, overview: Overview, start: np.ndarray, stop: np.ndarray) -> Volume:
        """Return a result that covers the overview's voxels from `start` up to `stop`."""

    def input_to_show(self, inputs: Tensor) -> Tensor:
        """Return the part of a sample's input that TensorBoard shows beside the result."""
        return inputs

    def on_fine_tune_start(self) -> None:  # noqa: B027
        """Called before trained weights go on to learn from other data."""

    def on_step_end(self) -> None:  # noqa: B027
        """Called after each training step."""
