"""LightningModules: each method's loss, optimiser and application."""

from tomosr.support.names import lazy_exports

__all__, __getattr__, __dir__ = lazy_exports(
    MSDModule="tomosr.models.roi",
    NNFDKModule="tomosr.models.nnfdk",
    UDNNModule="tomosr.models.udnn",
    UNetModule="tomosr.models.roi",
)
