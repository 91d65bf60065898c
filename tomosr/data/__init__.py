"""LightningDataModules: each method's samples."""

from tomosr.support.names import lazy_exports

_METHODS = {"slab": "roi", "voxel": "nnfdk", "patch": "udnn"}
_METHODS |= {name: name for name in ("postprocess", "noise2inverse", "trajectory")}

__all__, __getattr__, __dir__ = lazy_exports(
    moved={module: f"tomosr.methods.{name}.datamodule" for module, name in _METHODS.items()},
    BaseDataModule="tomosr.training.datamodule",
    DataInfo="tomosr.training.info",
    Noise2InverseDataModule="tomosr.methods.noise2inverse.datamodule",
    PatchDataModule="tomosr.methods.udnn.datamodule",
    PostprocessDataModule="tomosr.methods.postprocess.datamodule",
    SlabDataModule="tomosr.methods.roi.datamodule",
    TrajectoryDataModule="tomosr.methods.trajectory.datamodule",
    VoxelDataModule="tomosr.methods.nnfdk.datamodule",
)
