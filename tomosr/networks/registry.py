"""Networks by name. A checkpoint stores only the name, so opening one never runs its code."""

from collections.abc import Callable

from torch import nn

from tomosr.support.names import look_up

BUILT_IN = {
    "msd": "tomosr.networks.msd.network:MSD",
    "unet": "tomosr.networks.unet:UNet",
    "subpixel": "tomosr.networks.subpixel:SubPixel",
    "nnfdk": "tomosr.networks.nnfdk:NNFDK",
    "udnn": "tomosr.networks.udnn:UDNN",
    "view_unet": "tomosr.networks.view_unet:ViewUNet",
    "prior": "tomosr.networks.prior:Prior",
}


def find_network(name: str) -> Callable[..., nn.Module]:
    """A built-in network, or one that an installed package lists under `tomosr.networks`."""
    return look_up("model.name", name, BUILT_IN, plugins="tomosr.networks")
