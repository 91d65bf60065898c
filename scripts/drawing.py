"""Small pictures for the manual."""

import io
from collections.abc import Mapping
from pathlib import Path
from typing import IO, Any

import numpy as np
from matplotlib.figure import Figure
from PIL import Image

ROOT = Path(__file__).parents[1]
PICTURES = ROOT / "docs/pictures"
WIDEST, GREYS, COLOURS = 1000, 64, 256


def shrink(file: Path | IO[bytes]) -> bytes:
    """A PNG no wider than a page, in few colours."""
    image, small = Image.open(file).convert("RGB"), io.BytesIO()
    image.thumbnail((WIDEST, 2 * WIDEST), Image.Resampling.LANCZOS)
    if np.ptp(image, axis=2).any():
        image = image.quantize(COLOURS, Image.Quantize.MAXCOVERAGE, kmeans=5)
    else:
        image = image.convert("L").point(
            lambda v: round(v * (GREYS - 1) / 255) * 255 // (GREYS - 1)
        )
    image.save(small, "png", optimize=True)
    return small.getvalue()


def draw(
    name: str, panels: Mapping[str, Any], limits: Mapping[str, Any] | None = None, side: float = 2.3
) -> None:
    """Images in a row, on the grey scale of the last unless `limits` gives one of its own."""
    *_, last = images = [np.asarray(each, float) for each in panels.values()]
    height = side * last.shape[0] / last.shape[1] + 0.3
    figure = Figure(figsize=(side * len(panels), height), layout="constrained")
    for axes, title, image in zip(figure.subplots(1, len(panels)), panels, images, strict=True):
        low, high = (limits or {}).get(title, np.percentile(last, [1, 99.7]))
        axes.imshow(image, "gray", vmin=low, vmax=high)
        axes.set_title(title, fontsize=10)
        axes.set_axis_off()
    figure.savefig(file := io.BytesIO(), dpi=100)
    (PICTURES / f"{name}.png").write_bytes(shrink(file))
