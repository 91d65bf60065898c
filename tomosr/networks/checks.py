"""Checks of a network's settings and input."""

from torch import Tensor

from tomosr.support.errors import InputError, check_whole


def check_counts(**counts: int) -> None:
    for key, count in counts.items():
        check_whole(f"model.{key}", count)


def check_images(images: Tensor, channels: int) -> None:
    if images.ndim != 4 or images.shape[1] != channels or images.numel() == 0:
        raise InputError(
            f"This network takes images of shape (batch, {channels}, height, width), none of "
            f"them 0, but got {tuple(images.shape)}."
        )
