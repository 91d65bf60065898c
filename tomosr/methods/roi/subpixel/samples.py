"""Samples for the sub-pixel method: a block of coarse voxels, and the fine voxels that fill it."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from tomosr.methods.roi.info import ROIInfo, ROISpec
from tomosr.methods.roi.sharpen import with_sharpened
from tomosr.methods.roi.zoom.pair import CONTEXT, Box, ZoomPair, between, ends
from tomosr.training.datamodule import Sample
from tomosr.training.slices.slab_pairs import random_flip_and_turn, random_start

SIDE, FLAT_SIDE = 16, 32  # of a training block, in coarse voxels
MIN_CUBE = 8
TRIES, MIN_WEIGHT = 8, 0.3  # to find a block with at least this share of targets
UPRIGHT = 2 / 3  # of the samples: a scan's blur and noise differ a little along z
MAX_GAIN, MAX_OFFSET = 1.5, 0.8  # of the grey levels; the offset in standard deviations


class ZoomBlocks:
    """Inputs are the overview sharpened and as it is, with `spec.reach` more voxels at each end.

    A training sample's `weight` is 0 for the coarse voxels whose target must not be learned from.
    """

    def __init__(
        self,
        pairs: Sequence[ZoomPair],
        training: Sequence[np.ndarray],
        info: ROIInfo,
        spec: ROISpec,
    ) -> None:
        info = spec.trained or info  # a trained model keeps its own filter and scaling
        self.pairs, self.training, self.taps = pairs, training, np.array(info.sharpening)
        self.mean, self.std = info.target_mean, info.target_std
        self.margin = np.minimum(spec.reach, pairs[0].context)
        self.spans = [np.array([at.min(0), at.max(0) + 1]) for at in map(np.argwhere, training)]
        counts = np.array([mask.sum() for mask in training])
        self.shares = counts / counts.sum()

        # The last row and column have no target once the overview's grid is shifted.
        depth, *across = np.min([stop - start for start, stop in self.spans], axis=0) - (0, 1, 1)
        side = min(SIDE if depth >= MIN_CUBE else FLAT_SIDE, *across)
        voxel, factors = pairs[0].grid.voxel_size, pairs[0].factors
        alike = len(set(factors)) == 1 and max(voxel) < 1.05 * min(voxel)
        self.turns_z_too = alike and min(depth, side) >= MIN_CUBE
        self.shape = np.full(3, min(depth, side)) if self.turns_z_too else np.array([side] * 3)
        self.shape[0] = min(self.shape[0], depth)

    def draw(self, rng: np.random.Generator) -> Sample:
        which = rng.choice(len(self.pairs), p=self.shares)
        pair, (low, high) = self.pairs[which], self.spans[which]
        phase = int(rng.integers(len(pair.phases)))
        aside = np.sign(pair.phases[phase])
        sizes = list(zip(high - low - aside, self.shape, strict=True))
        for _ in range(TRIES):
            start = low + [random_start(rng, size, side) for size, side in sizes]
            box = between(start, start + self.shape)
            if (weight := self.training[which][box].copy()).mean() > MIN_WEIGHT:
                break
        for step in np.ndindex(*(aside + 1)):  # a moved voxel straddles its neighbours
            weight &= self.training[which][between(*(ends(box) + step))]
        # The rest of the sample may be denser or lighter than anything that the zoom shows.
        gain = float(MAX_GAIN ** rng.uniform(-1, 1))
        offset = (1 - gain) * self.mean + self.std * float(rng.uniform(-MAX_OFFSET, MAX_OFFSET))
        sample = {
            "input": gain * self._input(which, box, phase) + offset,
            "target": gain * pair.fine_in(box, phase)[None] + offset,
            "weight": weight[None] / np.float32(gain**2),
        }
        if self.turns_z_too and rng.random() > UPRIGHT:  # which makes 48 orientations in all
            axis = -1 - int(rng.integers(2))
            sample = {key: array.swapaxes(-3, axis) for key, array in sample.items()}
        return random_flip_and_turn(sample, rng)

    def held_out(self, pair: ZoomPair, box: Box, clusters: np.ndarray) -> list[Sample]:
        around = pair.coarse_in(box, self.margin + np.array(self.taps.shape) // 2)
        target, baseline = pair.target_in(box)[None], pair.cubic(box)[None]
        inputs = with_sharpened(around, self.taps)
        return [{"input": inputs, "target": target, "baseline": baseline, "cluster": clusters}]

    def _input(self, which: int, box: Box, phase: int) -> np.ndarray:
        channels = self._channels[which][phase]
        start, stop = ends(box) + np.subtract(channels.shape[1:], self.pairs[which].grid.shape) // 2
        return channels[(slice(None), *between(start - self.margin, stop + self.margin))]

    @cached_property
    def _channels(self) -> list[list[np.ndarray]]:
        return [
            [
                with_sharpened(pair.coarse_in(pair.whole, CONTEXT, phase), self.taps)
                for phase in range(len(pair.phases))
            ]
            for pair in self.pairs
        ]
