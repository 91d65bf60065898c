"""The passes of `recon=learned`: a step towards the views, then the network, in turn."""

from collections.abc import Iterable
from functools import partial

import torch
import torch.nn.functional as F
from torch import Tensor

from tomosr.networks.precision import has_bfloat16
from tomosr.networks.prior import Iterate, Prior
from tomosr.networks.tiling import predict_tiled
from tomosr.recon.learned.step import DataStep
from tomosr.support.memory import Memory
from tomosr.support.progress import progress

PASSES = 12
TILE_VOXELS = 3_000_000  # larger tiles leave the processor's cache


@torch.no_grad()
def run_passes(
    prior: Prior,
    step: DataStep,
    guess: Tensor,
    count: int = PASSES,
    precision: str = "auto",
    memory: Memory = None,
    label: str = "",
) -> Tensor:
    """Return the mean of the volumes after the later half of `count` passes.

    With a `label`, it shows a progress bar.
    """
    iterate, mean = step.first_iterate(guess), torch.zeros_like(guess)
    numbers: Iterable[int] = progress(range(count), label) if label else range(count)
    for number in numbers:
        tile_change = partial(_turned_change, prior, step.hints, precision, number)
        fields = torch.stack(iterate)[None]
        change = predict_tiled(tile_change, fields, prior, max_pixels=TILE_VOXELS, memory=memory)
        del fields
        iterate = step.next_iterate(iterate, change[0, 0] * step.support)
        step.keep_stable(iterate)
        if number >= count // 2:
            mean.add_(iterate.volume, alpha=1 / (count - count // 2))
    return mean


def network_change(prior: Prior, iterate: Iterate, hints: Tensor, precision: str) -> Tensor:
    """Return `prior`'s change to a volume of any shape, on any device."""
    return _padded_change(prior, torch.stack(iterate), hints, precision, (0, 0, 0))


def _turned_change(
    prior: Prior, hints: Tensor, precision: str, number: int, tile: Tensor
) -> Tensor:
    """Each pass sees another mirror image, cut into other blocks, so that its errors cancel."""
    axes = [axis - 3 for axis in range(3) if number >> axis & 1]
    margin = (
        number % 2 if tile.shape[2] > 2 else 0,
        (5 * number + number // 2) % 8,
        (3 * number + number // 4) % 8,
    )
    fields, is_transposed = tile[0].flip(axes), number % 3 == 1
    change = _padded_change(prior, fields.mT if is_transposed else fields, hints, precision, margin)
    return (change.mT if is_transposed else change).flip(axes)[None, None]


def _padded_change(
    prior: Prior, fields: Tensor, hints: Tensor, precision: str, margin: tuple[int, int, int]
) -> Tensor:
    """`fields` (4, z, y, x) gain a `margin` before each axis, and what the network needs after."""
    shape, device = fields.shape[1:], prior.last.weight.device
    padding: list[int] = []
    for side, before, multiple in zip(shape, margin, prior.side_multiples, strict=True):
        padding = [before, -(before + side) % multiple, *padding]
    padded = F.pad(fields.to(device), padding, "replicate") if any(padding) else fields.to(device)
    bfloat16 = precision == "bfloat16" or (precision == "auto" and has_bfloat16(device))
    change = prior(Iterate(*padded), hints.to(device), bfloat16)
    if shape[0] == 1:  # it saw the slice twice
        change = change.mean(0, keepdim=True)
    inner = tuple(slice(before, before + side) for before, side in zip(margin, shape, strict=True))
    return change[inner].to(fields.device)
