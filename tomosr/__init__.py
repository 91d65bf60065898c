"""Sharper CT volumes from the scans a lab already has."""

from tomosr.support.names import lazy_exports

__version__ = "0.1.0"

__all__, __getattr__, __dir__ = lazy_exports(
    FDK="tomosr.operators.fdk",
    Geometry="tomosr.geometry",
    Grid="tomosr.geometry",
    InputError="tomosr.support.errors",
    MSD="tomosr.networks.msd",
    Projector="tomosr.operators.projector",
    Scan="tomosr.geometry",
    UDNN="tomosr.networks.udnn",
    UNet="tomosr.networks.unet",
    load="tomosr.models.checkpoint",
    read_scan="tomosr.io.read_scan",
)
