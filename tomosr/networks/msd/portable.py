"""Blocked MS-D in torch alone, for GPUs and for precisions other than float32.

It has been tested on CPU tensors only.
"""

from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from tomosr.networks.msd.layout import (
    BLOCK,
    MAX_DILATION,
    TAPS,
    dilation,
    mixed_at,
    symmetric_indices,
)


class TapSum:
    """The sum of nine shifted planes with mirrored borders, and its transpose."""

    def __init__(self, height: int, width: int, device: torch.device) -> None:
        self.height, self.width = height, width
        self.rows = _sources(height, device)[:, :, :, None]
        self.columns = _sources(width, device)[:, :, None, :]

    def __call__(self, taps: Tensor, layer: int) -> Tensor:
        """(batch, 9, pixels) to (batch, pixels)."""
        taps = taps.view(-1, 3, 3, self.height, self.width)
        rows, columns = self.rows[dilation(layer)], self.columns[dilation(layer)]
        across = taps.gather(4, columns.expand_as(taps)).sum(2)
        return across.gather(2, rows.expand_as(across)).sum(1).flatten(1)

    def spread(self, plane: Tensor, layer: int, taps: Tensor) -> None:
        """(batch, pixels) into `taps`, (batch, 9, pixels)."""
        taps = taps.view(-1, 3, 3, self.height, self.width)
        rows, columns = self.rows[dilation(layer)], self.columns[dilation(layer)]
        copies = plane.view(-1, 1, self.height, self.width).expand(-1, 3, -1, -1)
        across = copies.new_zeros(copies.shape).scatter_add_(2, rows.expand_as(copies), copies)
        taps.zero_().scatter_add_(4, columns.expand_as(taps), across[:, :, None].expand_as(taps))


def _sources(size: int, device: torch.device) -> Tensor:
    """The index that is read, by (dilation, tap along this axis, index)."""
    shifts = torch.arange(MAX_DILATION + 1)[:, None, None] * torch.tensor([[-1], [0], [1]])
    table = torch.from_numpy(symmetric_indices(size, MAX_DILATION))
    return table[MAX_DILATION + shifts + torch.arange(size)].to(device)


def _slices(layer: int, inputs: int, depth: int) -> tuple[slice, slice, slice]:
    """The weight rows mixed at `layer`, their places in the block's taps, and the channels."""
    layers, channels = mixed_at(layer, inputs, depth)
    place = layer % BLOCK
    return (
        slice(TAPS * layers.start, TAPS * layers.stop),
        slice(TAPS * place, TAPS * (place + layers.stop - layer)),
        channels,
    )


def _of_layer(taps: Tensor, layer: int) -> Tensor:
    return taps.narrow(1, TAPS * (layer % BLOCK), TAPS)


def _without_autocast(device: str) -> Any:
    possible = torch.amp.is_autocast_available(device)
    return torch.autocast(device, enabled=False) if possible else nullcontext()


class TorchMSD(torch.autograd.Function):
    """Takes images, hidden weights (9 * depth, channels), hidden biases and output weights."""

    @staticmethod
    def forward(ctx: Any, images: Tensor, weight: Tensor, bias: Tensor, head: Tensor) -> Tensor:
        batch, inputs, height, width = images.shape
        depth = len(bias)
        ctx.tap_sum = TapSum(height, width, images.device)
        planes = images.new_empty(batch, inputs + depth, height * width)
        planes[:, :inputs] = images.flatten(2)
        taps = images.new_empty(batch, TAPS * BLOCK, height * width)
        with _without_autocast(images.device.type):
            for layer in range(depth):
                rows, places, channels = _slices(layer, inputs, depth)
                mix = weight[rows, channels].expand(batch, -1, -1)
                taps[:, places].baddbmm_(mix, planes[:, channels], beta=int(layer % BLOCK > 0))
                total = ctx.tap_sum(_of_layer(taps, layer), layer)
                planes[:, inputs + layer] = total.add_(bias[layer]).relu_()
            ctx.save_for_backward(planes, weight, head)
            return (head @ planes).unflatten(2, (height, width))

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, incoming: Tensor) -> tuple[Tensor, ...]:
        planes, weight, head = ctx.saved_tensors
        batch, _, height, width = incoming.shape
        depth = len(weight) // TAPS
        inputs = planes.shape[1] - depth
        grad_weight, grad_bias = torch.zeros_like(weight), weight.new_empty(depth)
        taps = planes.new_empty(batch, TAPS * BLOCK, height * width)
        with _without_autocast(incoming.device.type):
            grad = head.T.expand(batch, -1, -1) @ incoming.flatten(2)
            grad_head = (incoming.flatten(2) @ planes.mT).sum(0)
            for layer in reversed(range(depth)):
                own = grad[:, inputs + layer] * (planes[:, inputs + layer] > 0)
                grad_bias[layer] = own.sum()
                ctx.tap_sum.spread(own, layer, _of_layer(taps, layer))
                rows, places, channels = _slices(layer, inputs, depth)
                mix = weight[rows, channels].T.expand(batch, -1, -1)
                grad[:, channels].baddbmm_(mix, taps[:, places])
                grad_weight[rows, channels] = (taps[:, places] @ planes[:, channels].mT).sum(0)
        grad_images = grad[:, :inputs].unflatten(2, (height, width)).clone()
        return grad_images, grad_weight, grad_bias, grad_head
