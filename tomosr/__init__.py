"""Sharper CT volumes from the scans a lab already has."""

from tomosr.support.kernel_cache import ensure_kernel_cache
from tomosr.support.names import lazy_exports

__version__ = "0.3.0"

ensure_kernel_cache()

__all__, __getattr__, __dir__ = lazy_exports(
    FDK="tomosr.operators.fdk",
    Geometry="tomosr.geometry",
    Grid="tomosr.geometry",
    InputError="tomosr.support.errors",
    MSD="tomosr.networks.msd.network",
    NNFDK="tomosr.networks.nnfdk",
    Projector="tomosr.operators.projector",
    Scan="tomosr.geometry",
    SubPixel="tomosr.networks.subpixel",
    UDNN="tomosr.networks.udnn",
    UNet="tomosr.networks.unet",
    Volume="tomosr.geometry",
    filter_taps="tomosr.operators.filters",
    load="tomosr.training.checkpoint",
    read_scan="tomosr.pipeline.read",
    read_volume="tomosr.io.volumes.read",
    run="tomosr.cli.main",
)
