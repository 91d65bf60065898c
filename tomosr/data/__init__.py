"""LightningDataModules: each method's samples."""

from tomosr.support.names import lazy_exports

__all__, __getattr__, __dir__ = lazy_exports(
    PatchDataModule="tomosr.methods.udnn.datamodule",
    SlabDataModule="tomosr.methods.roi.datamodule",
    VoxelDataModule="tomosr.methods.nnfdk.datamodule",
)
