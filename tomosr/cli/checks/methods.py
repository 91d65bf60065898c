"""Checking each learned method on a GPU: a step of training, then a prediction."""

import logging
import os
import tempfile
from functools import partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

import hydra
import numpy as np
import torch
from torch import Tensor
from torch.optim.optimizer import (
    register_optimizer_step_post_hook,
    register_optimizer_step_pre_hook,
)

from tomosr.cli.checks.report import Report, timed
from tomosr.cli.hydra.config import resolved
from tomosr.cli.hydra.overrides import to_override
from tomosr.cli.runs.fit import assemble, fit_and_test
from tomosr.operators.devices import CPU
from tomosr.support.ranks import SINGLE_PROCESS
from tomosr.training.checkpoint import load

# Each experiment's own network, on a phantom that takes a moment.
SMALL = {
    "roi": "phantom.size=32 phantom.zoom=2 phantom.views=32",
    "nnfdk": "phantom.size=16 phantom.views=12 data.phantoms=1 data.voxels=2000",
    "postprocess": "phantom.size=16 phantom.views=12 data.phantoms=1",
    "noise2inverse": "phantom.size=16 phantom.views=24",
    "udnn": "phantom.size=24 phantom.rows=4 phantom.views=65 data.views=8",
    "trajectory": "phantom.size=24 phantom.rows=12 phantom.views=32",
    "prior": "model.width=4 data.validation_scans=1",
}


def check_methods(report: Report, gpu: torch.device) -> None:
    """Training is compared by its gradients, and prediction by its volume."""
    report.section("Methods against the CPU", "GPU", "CPU")
    logger = logging.getLogger("tomosr")
    level = logger.level
    logger.setLevel(logging.ERROR)  # it would rightly warn that such models are poor
    try:
        with (
            tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch,
            patch.dict(os.environ, TOMOSR_CACHE="off"),  # so both devices' runs do the same work
        ):
            for method in SMALL:
                _check_method(report, method, gpu, Path(scratch) / method)
    finally:
        logger.setLevel(level)


def _check_method(report: Report, method: str, gpu: torch.device, folder: Path) -> None:
    sources: list[Any] = []
    on_gpu = timed(partial(_train, method, gpu, folder / "gpu", sources))
    on_cpu = timed(partial(_train, method, CPU, folder / "cpu", sources))
    # Recent GPUs convolve with 10 bits (TF32), and a gradient is a small difference.
    report.row(f"{method} training", on_gpu, on_cpu, limit=0.1)
    if not on_cpu.error:
        predict = partial(_predict, folder / "cpu", sources[0])
        on_gpu, on_cpu = (timed(partial(predict, each)) for each in (gpu, CPU))
        report.row(f"{method} prediction", on_gpu, on_cpu)


def _train(method: str, device: torch.device, folder: Path, sources: list[Any]) -> Tensor:
    """Returns the step's gradients, and adds the scans to predict on to `sources`.

    Later steps cannot be compared, as optimisers magnify the rounding of tiny gradients.
    """
    keys = [f"experiment={method}", *SMALL[method].split(), f"output={folder}"]
    keys += ["backend=cpu", "model.precision=float32"]  # so that only the device differs
    keys += ["trainer.max_steps=1", "trainer.max_time=null"]
    keys += [f"trainer.accelerator={device.type}", f"trainer.devices=[{device.index or 0}]"]
    keys += ["trainer.enable_progress_bar=false"]
    config = resolved(hydra.compose("train", [to_override(key, False) for key in keys]))
    model, data = assemble(config)
    data.setup()
    sources += data.predict_inputs()
    steps: list[Tensor] = []

    def record(optimizer: torch.optim.Optimizer, *_: Any) -> None:
        weights = _weights(optimizer)
        # Levenberg-Marquardt leaves no gradients, but its weights show as much.
        gradients = [each.grad for each in weights if each.grad is not None] or weights
        steps.extend(each.detach().flatten().to(CPU, copy=True) for each in gradients)

    with register_optimizer_step_pre_hook(_fill_zeros), register_optimizer_step_post_hook(record):
        fit_and_test(model, data, config, SINGLE_PROCESS)
    return torch.cat(steps)


@torch.no_grad()
def _fill_zeros(optimizer: torch.optim.Optimizer, *_: Any) -> None:
    """A last layer that starts at zero would pass no gradient to the others."""
    generator = torch.Generator().manual_seed(0)
    for each in _weights(optimizer):
        if not each.any():
            each.copy_(0.1 * torch.randn(each.shape, generator=generator))


def _weights(optimizer: torch.optim.Optimizer) -> list[Tensor]:
    return [each for group in optimizer.param_groups for each in group["params"]]


def _predict(folder: Path, source: Any, device: torch.device) -> np.ndarray:
    model = load(folder).to(device)
    recon = model.reconstruction(backend="cpu" if device == CPU else "auto")
    return model.predict_volume(source, model.default_grid(source), recon).load()
