"""Zeiss Xradia's .txm."""

from pathlib import Path

from tomosr.io.stacks import xradia
from tomosr.io.volumes.orientation import mirrored
from tomosr.io.volumes.stored import StoredVolume


def read(path: Path) -> StoredVolume:
    with xradia.opened(path) as file:
        listed, taken = file.whole("ImageInfo/NoOfImages"), file.whole("ImageInfo/ImagesTaken")
        slices = file.images(taken if taken == len(file.image_names()) else listed)
        microns = file.number("ImageInfo/PixelSize") or 0
        stage = file.stage(len(slices))
    # Rows are stored from the bottom up. Zeiss's viewer and its TIFFs have them from the top.
    return StoredVolume(mirrored(slices, "y"), microns / 1000 if microns > 0 else None, stage=stage)
