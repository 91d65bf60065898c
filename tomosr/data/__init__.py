"""LightningDataModules: each method's samples."""

from tomosr.support.names import lazy_exports

__all__, __getattr__, __dir__ = lazy_exports(
    PatchDataModule="tomosr.data.patch",
    SlabDataModule="tomosr.data.slab",
    VoxelDataModule="tomosr.data.voxel",
)
