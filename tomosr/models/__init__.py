"""LightningModules: each method's loss, optimiser and application."""

from tomosr.support.names import lazy_exports

__all__, __getattr__, __dir__ = lazy_exports(
    MSDModule="tomosr.methods.roi.module",
    NNFDKModule="tomosr.methods.nnfdk.module",
    UDNNModule="tomosr.methods.udnn.module",
    UNetModule="tomosr.methods.roi.module",
)
