"""The default network of the methods that clean slices."""

from tomosr.training.datamodule import Samples
from tomosr.training.slices.module import SlabMethod

AUTO_DEPTH, AUTO_LR = 30, 0.005


class SliceCleaner(SlabMethod):
    """`model=auto` is a shallow MS-D, which learns in minutes what a deep one takes longer for."""

    def pair_with(self, data: Samples) -> None:
        if self.network_name == "auto":
            self.hparams["depth"] = self.network_options.setdefault("depth", AUTO_DEPTH)
            self.hparams["lr"] = self.lr = self.lr or AUTO_LR
        super().pair_with(data)
