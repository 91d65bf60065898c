"""Samples for the paper's methods: A repeats the coarse voxels, and B reduces the fine ones."""

from collections.abc import Sequence

import numpy as np

from tomosr.methods.roi.info import ROIInfo, ROISpec
from tomosr.methods.roi.zoom.pair import Box, ZoomPair
from tomosr.methods.roi.zoom.region import inner_box
from tomosr.operators.resample import keys_cubic, repeated
from tomosr.training.datamodule import Sample
from tomosr.training.slices.slab_pairs import SlabPair

PATCH = 96  # pixels a side
CUBIC_TAPS = keys_cubic(np.array([1.5, 0.5, 0.5, 1.5])).tolist()
HELD_OUT_SLICES = 4  # from each box


class ZoomSlabs:
    def __init__(
        self,
        pairs: Sequence[ZoomPair],
        training: Sequence[np.ndarray],
        info: ROIInfo,
        spec: ROISpec,
    ) -> None:
        self.pairs, self.method, self.slab = pairs, spec.method, info.slab
        masks = zip(pairs, training, strict=True)
        self.volumes = [self._volumes(pair, inner_box(mask | pair.clipped)) for pair, mask in masks]
        self.patch = min(PATCH, *(side for each in self.volumes for side in each.target.shape[1:]))
        counts = np.array([each.target.size for each in self.volumes])
        self.shares = counts / counts.sum()

    def draw(self, rng: np.random.Generator) -> Sample:
        volumes = self.volumes[rng.choice(len(self.volumes), p=self.shares)]
        return volumes.draw(rng, self.slab, self.patch)

    def held_out(self, pair: ZoomPair, box: Box, clusters: np.ndarray) -> list[Sample]:
        volumes = self._volumes(pair, box)
        cubic = pair.cubic(box) if self.method == "a" else volumes.input
        heights = (np.arange(HELD_OUT_SLICES) + 0.5) / HELD_OUT_SLICES * len(cubic)
        # Neighbouring slices, so that a thin box's slabs are as real as in prediction.
        margin = min(self.slab // 2, pair.context[0])
        around = pair.coarse_in(box, (margin, 0, 0))
        factors = pair.factors if self.method == "a" else (1, 1, 1)
        inputs, extra = repeated(around, factors), margin * factors[0]
        wider = SlabPair(inputs, np.pad(volumes.target, ((extra, extra), (0, 0), (0, 0))))
        return [
            wider.sample(z + extra, self.slab)
            | {"baseline": cubic[z, None], "cluster": clusters[z // factors[0], None]}
            for z in np.unique(heights.astype(int))
        ]

    def _volumes(self, pair: ZoomPair, box: Box) -> SlabPair:
        coarse, fine = pair.coarse_in(box), pair.target_in(box)
        if self.method == "a":
            return SlabPair(repeated(coarse, pair.factors), fine)
        return SlabPair(coarse, at_cell_centers(fine, pair.factors))


def at_cell_centers(fine: np.ndarray, factors: Sequence[int] | np.ndarray) -> np.ndarray:
    """Return `fine` at the middle of each coarse voxel, by cubic convolution (Keys, 1981)."""
    for axis, k in enumerate(factors):
        middles = np.arange(k // 2, fine.shape[axis], k)
        taps = {0: 1.0} if k % 2 else dict(enumerate(CUBIC_TAPS, -2))
        parts = [
            weight * fine.take(np.clip(middles + step, 0, fine.shape[axis] - 1), axis)
            for step, weight in taps.items()
        ]
        fine = np.sum(parts, axis=0)
    return fine
