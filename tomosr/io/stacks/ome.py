"""What an OME-TIFF's XML says of its images."""

import math
import re
from dataclasses import dataclass
from xml.etree import ElementTree

from tomosr.io.text import millimetres_in


@dataclass(frozen=True)
class Pixels:
    """`axes` are those of Z, T and C that exceed 1, slowest first. `voxel` is (z, y, x) in mm."""

    axes: list[tuple[str, int]]
    voxel: list[float | None]

    @property
    def count(self) -> int:
        return math.prod(length for _, length in self.axes)


def images(xml: str | None) -> list[Pixels]:
    """Return the images that OME metadata describes. Malformed metadata is ignored."""
    if not xml or "<!ENTITY" in xml:
        return []
    try:
        return [_pixels(each) for each in ElementTree.fromstring(xml).iterfind(".//{*}Pixels")]
    except (ElementTree.ParseError, ValueError, KeyError, ZeroDivisionError):
        return []


def spans_files(xml: str | None) -> bool:
    """Whether the metadata describes a set of files, and not just this one."""
    return len(set(re.findall(r'FileName="([^"]*)"', xml or ""))) > 1


def _pixels(element: ElementTree.Element) -> Pixels:
    lengths = {letter: int(element.get(f"Size{letter}", 1)) for letter in "ZTC"}
    if (channel := element.find("{*}Channel")) is not None:  # colours share one page
        lengths["C"] //= int(channel.get("SamplesPerPixel", 1))
    order = element.get("DimensionOrder", "XYZCT")[:1:-1]
    voxel = []
    for letter in "ZYX":
        size = float(element.get(f"PhysicalSize{letter}") or 0)
        unit = millimetres_in(element.get(f"PhysicalSize{letter}Unit", "µm"))
        voxel.append(size * unit if unit and 0 < size < math.inf else None)
    return Pixels([(letter, lengths[letter]) for letter in order if lengths[letter] > 1], voxel)
