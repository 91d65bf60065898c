"""Zeiss Xradia's .txm."""

from pathlib import Path

from tomosr.io.stacks import xradia
from tomosr.io.volumes.stored import StoredVolume


def read(path: Path) -> StoredVolume:
    with xradia.opened(path) as file:
        listed, taken = file.whole("ImageInfo/NoOfImages"), file.whole("ImageInfo/ImagesTaken")
        slices = file.images(taken if taken == len(file.image_names()) else listed)
        microns = file.number("ImageInfo/PixelSize") or 0
        stage = file.stage(len(slices))
    return StoredVolume(slices, microns / 1000 if microns > 0 else None, stage=stage)
