"""comparison.png: the middle slices side by side, above their errors."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from tomosr.support.files import replacing


def save_comparison(
    path: Path, volumes: Mapping[str, np.ndarray], scores: Mapping[str, Mapping[str, float]]
) -> None:
    """The last of `volumes` is the reference; `scores` captions the others."""
    images = {name: np.asarray(each[len(each) // 2]) for name, each in volumes.items()}
    *others, reference = images.values()
    low, high = np.percentile(reference, [0.2, 99.8])
    worst = float(np.percentile(np.abs(np.array(others) - reference), 99.5)) or 1.0
    shape = np.clip(reference.shape[0] / reference.shape[1], 0.4, 1.5)

    figure = Figure(figsize=(3.4 * len(images), 6.8 * shape + 0.8), layout="constrained")
    above, below = figure.subplots(2, len(images))
    # Only a strip, such as a few rows of a sinogram, is stretched.
    aspect = "equal" if max(reference.shape) < 5 * min(reference.shape) else "auto"
    for top, bottom, (name, image) in zip(above, below, images.items(), strict=True):
        top.imshow(image, "gray", vmin=low, vmax=high, aspect=aspect)
        top.set_title(name, parse_math=False)
        if name in scores:
            error = bottom.imshow(
                image - reference, "RdBu_r", vmin=-worst, vmax=worst, aspect=aspect
            )
            caption = "error: MSE {mse:.3g}, SSIM {ssim:.3f}".format(**scores[name])
            bottom.set_title(caption, fontsize=10)
        top.set_axis_off()
        bottom.set_axis_off()
    figure.colorbar(error, cax=below[-1].inset_axes((0.03, 0.05, 0.05, 0.9)))
    with replacing(path) as temporary:
        figure.savefig(temporary, dpi=110)
