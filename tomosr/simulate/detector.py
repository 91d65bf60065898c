"""Scans as a scanner saves them: 16-bit counts, with flat and dark fields."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
import yaml

from tomosr.geometry import Geometry, Scan
from tomosr.simulate.scanner import optical_blur
from tomosr.support.files import replacing
from tomosr.support.progress import progress

WHITE, DARK = 40_000, 500  # stored values in air, and with no beam
FLATS, DARKS = 20, 2
KINDS = ("projections", "flats", "darks")
HEADING = "# Simulated by tomosr.\n"
GAIN_SPREAD = 0.05  # between pixels; the flat fields take it out


@dataclass(frozen=True)
class Detector:
    """A simulated detector, with uneven gains, blur and photon noise.

    Each pixel's gain changes by `drift` after the flat fields are taken, which causes rings.
    """

    shape: tuple[int, ...]
    photons: float | None  # a pixel in air; None is noise-free
    blur: float  # a Gaussian's sigma, in pixels
    drift: float
    seed: int

    @cached_property
    def gains(self) -> np.ndarray:
        """Each pixel's gain when the flat fields are taken, and when the projections are."""
        first, second = np.random.default_rng([self.seed, 1]).standard_normal((2, *self.shape))
        gain = WHITE * (1 + GAIN_SPREAD * first)
        return np.array([gain, gain * (1 + self.drift * second)], np.float32)

    def counts(self, light: np.ndarray, rng: np.random.Generator, drifted: bool) -> np.ndarray:
        """The 16-bit images (view, row, column) that are stored for the transmission `light`."""
        light = optical_blur(light, self.blur) if self.blur else light
        if self.photons is not None:
            light = rng.poisson(self.photons * light) / self.photons
        return (light * self.gains[int(drifted)] + DARK).round().clip(0, 65534).astype(np.uint16)


@dataclass(frozen=True)
class CountedScan:
    """A simulated scan as raw counts, with flat and dark fields.

    `transmission(views)` is the light that reaches the detector, and `exposure` seeds its noise.
    """

    geometry: Geometry
    transmission: Callable[[slice], np.ndarray]
    detector: Detector
    exposure: int

    def frames(self, kind: str) -> Iterator[np.ndarray]:
        """The images of `projections`, `flats` or `darks`."""
        rng = np.random.default_rng([self.detector.seed, 2, self.exposure, ord(kind[0])])
        if kind != "projections":
            light = np.ones((FLATS if kind == "flats" else DARKS, *self.detector.shape))
            yield from self.detector.counts(light * (kind == "flats"), rng, drifted=False)
            return
        step = max(2**21 // (self.geometry.n_rows * self.geometry.n_columns), 1)
        for first in progress(range(0, self.geometry.n_views, step), "Simulating"):
            light = self.transmission(slice(first, first + step))
            yield from self.detector.counts(light, rng, drifted=True)

    def scan(self, name: str) -> Scan:
        """The line integrals that reading its folder would give."""
        flat = np.mean(list(self.frames("flats")), 0, np.float32) - DARK
        counts = np.array(list(self.frames("projections")), np.float32) - DARK
        return Scan(self.geometry, -np.log(np.maximum(counts, 1) / flat), name)

    def write(self, folder: Path) -> None:
        """A folder of TIFFs for each kind of image, and scan.yaml to describe them."""
        import tifffile

        geometry, keys = self.geometry, ("source_origin", "source_detector", "center")
        description = {kind: kind for kind in KINDS} | {
            **{key: round(getattr(geometry, key), 9) for key in keys},
            "pixel": round(geometry.pixel[1], 12),
            "angles": {"start": 0, "step": 360 / geometry.n_views},
        }
        with replacing(folder) as temporary:
            for kind in KINDS:
                (temporary / kind).mkdir(parents=True)
                for index, image in enumerate(self.frames(kind)):
                    tifffile.imwrite(temporary / kind / f"{kind[:-1]}_{index:05d}.tif", image)
            text = HEADING + yaml.safe_dump(description, sort_keys=False)
            (temporary / "scan.yaml").write_text(text)


def is_replaceable(folder: Path) -> bool:
    """Whether the folder is empty, or holds nothing but a simulated scan."""
    own = re.compile(r"scan\.yaml|(projection|flat|dark)_\d+\.tif|\.DS_Store|Thumbs\.db")
    files = [each for each in folder.rglob("*") if each.is_file()]
    if folder.is_file() or not all(own.fullmatch(each.name) for each in files):
        return False
    description = folder / "scan.yaml"
    return not files or (
        description.exists() and description.read_bytes().startswith(HEADING[:-1].encode())
    )
