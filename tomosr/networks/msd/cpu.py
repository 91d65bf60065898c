"""Blocked MS-D on float32 CPU tensors: the memory and the threads for `kernels`."""

from collections.abc import Callable
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from tomosr.networks.msd.kernels import MARGIN, SLOTS, backward_steps, forward_steps
from tomosr.networks.msd.layout import BLOCK, MAX_DILATION, TAPS, symmetric_indices
from tomosr.networks.msd.lockstep import in_lockstep
from tomosr.networks.msd.matmul import LANES
from tomosr.operators.cpu.aligned import aligned_empty
from tomosr.operators.cpu.pencils import round_up
from tomosr.operators.threads import thread_map

PIXELS_A_THREAD = 2048  # with fewer, threads mostly wait for each other
PIXELS_TOGETHER = 512  # in the backward pass: a block's taps on this many stay in the cache

Span = tuple[int, int]


class CpuMSD(torch.autograd.Function):
    """Takes images, hidden weights (9 * depth, channels), hidden biases and output weights."""

    @staticmethod
    def forward(ctx: Any, images: Tensor, weight: Tensor, bias: Tensor, head: Tensor) -> Tensor:
        layers = _Layers(images.shape[2:], weight, bias, head)
        pixels = images.detach().numpy()
        results = layers.each_image(len(images), lambda i, bands: layers.forward(pixels[i], bands))
        outs, planes = zip(*results, strict=True)
        ctx.save_for_backward(weight, bias, head, *map(torch.from_numpy, planes))
        return torch.from_numpy(np.stack(outs))

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, incoming: Tensor) -> tuple[Tensor | None, ...]:
        weight, bias, head, *planes = ctx.saved_tensors
        layers = _Layers(incoming.shape[2:], weight, bias, head)
        pixels, to_images = incoming.numpy(), ctx.needs_input_grad[0]
        results = layers.each_image(
            len(incoming),
            lambda i, bands: layers.backward(planes[i].numpy(), pixels[i], bands, to_images),
        )
        images, *shared = zip(*results, strict=True)
        grad_images = torch.from_numpy(np.stack(images)) if to_images else None
        return grad_images, *(torch.from_numpy(np.sum(each, 0)) for each in shared)


class _Layers:
    """The network's weights, made ready for images of one size."""

    def __init__(self, size: torch.Size, weight: Tensor, bias: Tensor, head: Tensor) -> None:
        self.height, self.width = size
        self.pitch = round_up(self.width, LANES)
        self.weight, self.bias, self.head = (
            each.detach().contiguous().numpy() for each in (weight, bias, head)
        )
        self.depth, self.channels = len(bias), weight.shape[1]
        self.mirrors = (
            symmetric_indices(self.height, MAX_DILATION),
            symmetric_indices(self.width, MAX_DILATION),
        )

    def each_image(self, batch: int, work: Callable[[int, list[Span]], Any]) -> list[Any]:
        """`work(image, bands)`. Threads take whole images, then share the lines of the rest."""
        threads = torch.get_num_threads()
        count = min(threads, self.height, self.height * self.width // PIXELS_A_THREAD)
        spare = batch % threads
        whole = batch - spare if count > spare else batch
        results = thread_map(lambda image: work(image, [(0, self.height)]), range(whole))
        for image in range(whole, batch):
            edges = [self.height * band // count for band in range(count + 1)]
            results.append(work(image, list(pairwise(edges))))
        return results

    def forward(self, image: np.ndarray, bands: list[Span]) -> tuple[np.ndarray, np.ndarray]:
        """The output, and the planes of all channels."""
        planes = self._by_lines(image, self.channels)
        out = self._planes(len(self.head))
        sums = aligned_empty(SLOTS, self.height, 3, self.pitch)
        taps = [self._scratch(TAPS) for _ in bands]
        weights = self.weight, self.bias, self.head

        def run(done: np.ndarray, band: int) -> None:
            forward_steps(
                done, band, bands[band], planes, out, sums, taps[band], *weights, *self.mirrors
            )

        in_lockstep(run, len(bands), self.depth + 1)
        return self._as_image(out), planes

    def backward(
        self, planes: np.ndarray, incoming: np.ndarray, bands: list[Span], to_image: bool
    ) -> tuple[np.ndarray | None, ...]:
        """The gradients of the image, the hidden weights, their biases and the output weights."""
        inputs = self.channels - self.depth
        arrays = planes, self._by_lines(incoming, len(incoming)), aligned_empty(*planes.shape)
        together = -(-PIXELS_TOGETHER // self.pitch)
        scratch = [
            (
                aligned_empty(TAPS * BLOCK, together, self.pitch),
                self._scratch(),
            )
            for _ in bands
        ]
        totals = [
            [np.zeros_like(each) for each in (self.weight, self.bias, self.head)] for _ in bands
        ]
        lowest = 0 if to_image else inputs

        def run(done: np.ndarray, band: int) -> None:
            own = *scratch[band], self.weight, self.head, *totals[band]
            backward_steps(done, band, bands[band], *arrays, *own, *self.mirrors, lowest)

        in_lockstep(run, len(bands), self.depth + 1)
        grad_image = self._as_image(arrays[2][:inputs]).copy() if to_image else None
        return grad_image, *(np.sum(each, 0) for each in zip(*totals, strict=True))

    def _by_lines(self, image: np.ndarray, channels: int) -> np.ndarray:
        lines = self._planes(channels)
        lines[: len(image), :, self.width :] = 0
        self._as_image(lines)[: len(image)] = image
        return lines

    def _as_image(self, lines: np.ndarray) -> np.ndarray:
        return lines[:, : self.height, : self.width]

    def _scratch(self, *rows: int) -> np.ndarray:
        lines = aligned_empty(*rows, self.pitch + 2 * MARGIN)
        lines.fill(0)
        return lines

    def _planes(self, channels: int) -> np.ndarray:
        # With an odd number of lines, the channels do not all compete for the same cache sets.
        return aligned_empty(channels, self.height | 1, self.pitch)
