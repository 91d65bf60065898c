"""LightningModules: each method's loss, optimiser and application."""

from tomosr.support.names import lazy_exports

__all__, __getattr__, __dir__ = lazy_exports(
    BaseModule="tomosr.training.module",
    Comparison="tomosr.evaluation.comparison",
    MSDModule="tomosr.methods.roi.module",
    NNFDKModule="tomosr.methods.nnfdk.module",
    Noise2InverseModule="tomosr.methods.noise2inverse.module",
    PostprocessModule="tomosr.methods.postprocess.module",
    PriorModule="tomosr.methods.prior.module",
    ROIModule="tomosr.methods.roi.module",
    TrajectoryModule="tomosr.methods.trajectory.module",
    UDNNModule="tomosr.methods.udnn.module",
    UNetModule="tomosr.methods.roi.module",
)
