"""Opening an overview and its zooms, or simulating them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np

from tomosr.geometry import Scan, Volume
from tomosr.methods.roi.overview import Source
from tomosr.pipeline.sources import read_with_stage
from tomosr.simulate.base import Phantom
from tomosr.simulate.phantoms.rock import Rock
from tomosr.support.memory import Memory, budget


@dataclass(frozen=True)
class Sources:
    """`rises` are how far the stage moved for each zoom, in mm. Only the foam has a `test_zoom`."""

    overview: Source
    zooms: list[Source]
    rises: list[float | None]
    test_zoom: Scan | None = None

    @classmethod
    def opened(cls, overview: Any, zooms: Sequence[Any], memory: Memory) -> "Sources":
        whole, level = _opened(overview, memory, is_zoom=False)
        parts = [_opened(each, memory, is_zoom=True) for each in zooms]
        rises = [None if None in (level, own) else own - level for _, own in parts]
        return cls(whole, [zoom for zoom, _ in parts], rises)

    @classmethod
    def simulated(cls, phantom: Phantom) -> "Sources":
        if isinstance(phantom, Rock):
            return cls(phantom.scan("overview"), [phantom.scan("zoom")], [None])
        scans = phantom.simulate().scans
        return cls(scans["overview"], [scans["zoom"]], [None], scans["test_zoom"])


def _opened(source: Any, memory: Memory, is_zoom: bool) -> tuple[Source, Any]:
    """With the stage's height, if a header gives it. A small scan is read only once."""
    height = None
    if not isinstance(source, Scan | Volume):
        source, place = read_with_stage(source, is_zoom)
        height = place and place[0]
    if isinstance(source, Scan) and 4 * math.prod(source.geometry.shape) < min(
        budget(memory) / 16, 3e8
    ):
        source = _read_once(source)
    return source, height


def _read_once(scan: Scan) -> Scan:
    """The same scan to the cache, so that a run that finds its results there reads nothing."""
    if isinstance(scan.projections, np.ndarray):
        return scan
    loaded = cache(lambda: scan.projections[:])
    return replace(
        scan, projections=replace(scan.projections, read=lambda views, rows: loaded()[views, rows])
    )
