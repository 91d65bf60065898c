"""Patches to train on and slices to validate on, from several pairs of volumes."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from tomosr.training.datamodule import Sample
from tomosr.training.slices.slab_pairs import SlabPair, grey_scaling

VALIDATION_PIXELS = 2**18
VALIDATION_SIDE = 256


class SliceSamples:
    """Slabs of `slab` slices; the patches are `patch` pixels a side, or the most that fit."""

    def __init__(
        self, train: Sequence[SlabPair], validation: Sequence[SlabPair], slab: int, patch: int
    ) -> None:
        self.train, self.validation = train, validation
        self.slab = slab if any(len(pair.input) > 1 for pair in train) else 1
        self.patch = min(patch, *(min(pair.input.shape[1:]) for pair in train))
        sizes = np.array([pair.input.size for pair in train])
        self.chances = sizes / sizes.sum()

    def info_fields(self) -> dict[str, Any]:
        some = self.train[:: len(self.train) // 9 + 1]
        scaling = grey_scaling([pair.input for pair in some], [pair.target for pair in some])
        return {"slab": self.slab} | scaling

    def draw(self, rng: np.random.Generator) -> Sample:
        pair = self.train[rng.choice(len(self.train), p=self.chances)]
        return pair.draw(rng, self.slab, self.patch)

    def val_samples(self) -> list[Sample]:
        """Evenly spread slices, or pieces of large ones. A middle one comes first, to be shown."""
        pieces = [
            (pair, z, (rows, columns))
            for pair in self.validation
            for z in range(len(pair.input))
            for rows in _cuts(pair.input.shape[1])
            for columns in _cuts(pair.input.shape[2])
        ]
        pair, z, window = pieces[0]
        count = min(len(pieces), VALIDATION_PIXELS // pair.input[z][window].size, 32)
        # The golden ratio spreads them without falling in step with the pieces of a slice.
        places = (0.5 + 0.618034 * np.arange(count)) % 1 * len(pieces)
        chosen = [pieces[place] for place in dict.fromkeys(places.astype(int))]
        return [pair.sample(z, self.slab, window) for pair, z, window in chosen]


def _cuts(size: int) -> list[slice]:
    count = -(-size // VALIDATION_SIDE)
    return [slice(size * i // count, size * (i + 1) // count) for i in range(count)]
