"""Sharper CT volumes from the scans a lab already has."""

from tomosr.support.names import lazy_exports

__version__ = "0.1.0"

__all__, __getattr__, __dir__ = lazy_exports(
    FDK="tomosr.operators.fdk",
    Geometry="tomosr.geometry",
    Grid="tomosr.geometry",
    InputError="tomosr.support.errors",
    MSD="tomosr.networks.msd",
    NNFDK="tomosr.networks.nnfdk",
    Projector="tomosr.operators.projector",
    Scan="tomosr.geometry",
    SubPixel="tomosr.networks.subpixel",
    UDNN="tomosr.networks.udnn",
    UNet="tomosr.networks.unet",
    filter_taps="tomosr.operators.filters",
    load="tomosr.models.checkpoint",
    read_scan="tomosr.io.read_scan",
    read_volume="tomosr.io.read_volume",
    run="tomosr.cli.main",
)
