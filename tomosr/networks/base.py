"""What the shared training loop and the tiled predictor ask of a network."""

from torch import nn


class Network(nn.Module):
    """Optional base class. A plain `nn.Module` gets these defaults, or sets the same attributes.

    A method builds its network as `kind(in_channels=..., out_channels=..., **model_keys)`.
    """

    reach: int = 64  # how many input pixels away an output pixel can see
    multiple: int = 1  # tiles must start on multiples of this, as pooling demands
    floats_per_pixel: int = 512  # working memory in prediction, for each input pixel
    suits_bfloat16: bool = False  # faster and as good in bfloat16, channels last


def trait(network: nn.Module, name: str) -> int:
    """One of `Network`'s attributes for this network, or its default if the network has none."""
    return getattr(network, name, getattr(Network, name))
