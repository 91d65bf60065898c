"""LightningDataModules: each method's samples."""

from tomosr.compat import MOVED_DATA_MODULES, RENAMED_DATAMODULES
from tomosr.support.names import lazy_exports

_HOMES = {
    "BaseDataModule": "tomosr.training.datamodule",
    "DataInfo": "tomosr.training.info",
    "NNFDKDataModule": "tomosr.methods.nnfdk.datamodule",
    "Noise2InverseDataModule": "tomosr.methods.noise2inverse.datamodule",
    "PostprocessDataModule": "tomosr.methods.postprocess.datamodule",
    "PriorDataModule": "tomosr.methods.prior.datamodule",
    "ROIDataModule": "tomosr.methods.roi.datamodule",
    "TrajectoryDataModule": "tomosr.methods.trajectory.datamodule",
    "UDNNDataModule": "tomosr.methods.udnn.datamodule",
}
_EARLIER_NAMES = {old: _HOMES[new] for old, new in RENAMED_DATAMODULES.items()}

__all__, __getattr__, __dir__ = lazy_exports(MOVED_DATA_MODULES, **_HOMES, **_EARLIER_NAMES)
