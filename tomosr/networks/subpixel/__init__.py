"""The sub-pixel network, and the kernels that predict with it on a CPU."""

from tomosr.networks.subpixel.network import SubPixel, trimmed

__all__ = ["SubPixel", "trimmed"]
