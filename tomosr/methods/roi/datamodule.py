"""`experiment=roi`: training data from an overview and its zooms."""

import logging
from dataclasses import dataclass
from typing import Any

import numpy as np

from tomosr.methods.roi import sharpen
from tomosr.methods.roi.block_samples import ZoomBlocks
from tomosr.methods.roi.overview import Overview, Source
from tomosr.methods.roi.pair import Box, ZoomPair, ends, middle_of
from tomosr.methods.roi.region import find_region
from tomosr.methods.roi.slab_samples import ZoomSlabs, at_cell_centers
from tomosr.methods.roi.target import usable_part, zoom_factors
from tomosr.simulate.base import Phantom, Simulation
from tomosr.simulate.phantoms.foam import Foam
from tomosr.support.errors import InputError, check_choice, check_whole
from tomosr.training.datamodule import Sample, Samples, as_list, open_source
from tomosr.training.slices.slab_pairs import check_slab, scaling_facts

log = logging.getLogger(__name__)

METHODS = ("auto", "subpixel", "a", "b")
MAX_VALIDATED, MAX_TESTED = (8, 48, 48), (16, 64, 64)  # coarse voxels; 2D may be 4 times as wide


@dataclass(frozen=True)
class Scored:
    """The box that a trained model is scored on. `truth` is known only for a simulation."""

    pair: ZoomPair
    box: Box
    truth: np.ndarray | None = None


class SlabDataModule(Samples):
    """`overview` and each of `zooms` is a scan or a volume, or the path or description of one.

    conf/data/roi.yaml explains the other keys. With no overview, `phantom` is simulated.
    """

    def __init__(
        self,
        overview: Any = None,
        zooms: Any = None,
        method: str = "auto",
        slab: int | None = None,
        factor: int | None = None,
        register: bool = True,
        *,
        steps_per_epoch: int = 200,
        phantom: Phantom | None = None,
        **shared: Any,
    ) -> None:
        super().__init__(steps_per_epoch=steps_per_epoch, phantom=phantom or Foam(), **shared)
        self.overview, self.zooms = overview, as_list(zooms)
        self.method, self.slab = str(method).lower(), slab
        self.factor, self.register = factor, register
        self._check_keys()
        self.settle(self.implied_method or "subpixel")

    @property
    def implied_method(self) -> str | None:
        """What the keys ask for; None leaves it to the network."""
        if self.method != "auto":
            return self.method
        return None if self.slab is None else "a"

    def settle(self, method: str, reach: int = 4) -> None:
        """Draw samples for this method and, if it is sub-pixel, a network of this reach."""
        self._choice = method, reach
        self._sampler: ZoomBlocks | ZoomSlabs | None = None
        if self.facts:
            self.facts = self.facts | self._method_facts()

    def load(self) -> dict[str, Any]:
        overview, zooms, simulation = self._sources()
        factors = zoom_factors(overview.grid, zooms, self.factor)
        for zoom in zooms:  # refuses a misplaced one before any is reconstructed
            find_region(usable_part(zoom, overview), overview)
        self.pairs = [ZoomPair.prepare(overview, zoom, factors, self.register) for zoom in zooms]
        reports = [pair.report for pair in self.pairs if pair.report]
        for zoom, report in zip(zooms, reports, strict=False):
            _log_registration(zoom.name, report)
        if simulation:
            pair = ZoomPair.prepare(overview, simulation.scans["test_zoom"], factors, False)
            box = _limited(pair.inner(pair.whole), MAX_TESTED)
            assert isinstance(self.phantom, Foam)
            self.scored = Scored(pair, box, self.phantom.truth(pair.fine_grid(box)).load())
        self._split(hold_out_test=not simulation)
        for zoom, mask in zip(zooms, self.training, strict=True):
            if min(mask.any(axes).sum() for axes in ((0, 1), (0, 2))) < 2:
                raise InputError(
                    f"{zoom.name} shows only what is held out from another zoom. "
                    "Put it first in data.zooms, or leave it out."
                )
        return {
            "factors": list(factors),
            "voxel": list(overview.grid.voxel_size),
            "flat": overview.grid.shape[0] == 1,
            "grey_range": overview.grey_range(),
            "registration": reports,
            **self._grey_facts(),
            **self._method_facts(),
        }

    def draw(self, rng: np.random.Generator) -> Sample:
        return self._samples().draw(rng)

    def held_out(self) -> list[Sample]:
        return [each for part in self.validation for each in self._samples().held_out(*part)]

    def _check_keys(self) -> None:
        check_choice("data.method", self.method, METHODS)
        if self.slab is not None:
            check_slab(self.slab)
            if self.method == "subpixel":
                raise InputError(
                    "data.slab is for data.method=a or b; data.method=subpixel works in 3D. "
                    "Leave one of them out."
                )
        if self.factor is not None:
            check_whole("data.factor", self.factor)
        if not isinstance(self.register, bool):
            raise InputError(f"data.register={self.register} must be true or false.")
        if (self.overview is None) != (not self.zooms):
            raise InputError(
                "Give both data.overview=SCAN and data.zooms=[SCAN,...], or neither, to simulate."
            )
        if self.overview is None and not isinstance(self.phantom, Foam):
            raise InputError("experiment=roi simulates only phantom=foam, which has a zoomed scan.")

    def _sources(self) -> tuple[Overview, list[Source], Simulation | None]:
        if self.overview is not None:
            return (
                Overview(open_source(self.overview), self.recon),
                list(map(open_source, self.zooms)),
                None,
            )
        assert self.phantom is not None
        simulation = self.phantom.simulate()
        scans = simulation.scans
        return Overview(scans["overview"], self.recon), [scans["zoom"]], simulation

    def _split(self, hold_out_test: bool) -> None:
        """One end of each region validates, and the first's other end tests; zooms may overlap."""
        self.training = [pair.trusted.copy() for pair in self.pairs]
        self.validation: list[tuple[int, Box]] = []
        for which, pair in enumerate(self.pairs):
            low, high = pair.ends_to_hold_out()
            if hold_out_test and which == 0:
                self.scored = Scored(pair, _limited(pair.inner(high), MAX_TESTED))
                self._withhold(pair, high)
            box = _limited(pair.inner(low), MAX_VALIDATED)
            if self.training[which][box].all():
                self.validation.append((which, box))
                self._withhold(pair, low)

    def _withhold(self, owner: ZoomPair, box: Box) -> None:
        for pair, mask in zip(self.pairs, self.training, strict=True):
            mask[pair.overlap(owner, box)] = False

    def _grey_facts(self) -> dict[str, Any]:
        """The fixed scaling and the sharpening filter, from the training voxels alone."""
        pairs, masks = self.pairs, self.training
        centers = [at_cell_centers(pair.fine, pair.factors) for pair in pairs]
        inputs = [pair.coarse_in(pair.whole)[mask] for pair, mask in zip(pairs, masks, strict=True)]
        targets = [each[mask] for each, mask in zip(centers, masks, strict=True)]
        scaling = scaling_facts(inputs, targets)
        around = [pair.coarse_in(pair.whole, sharpen.REACH) for pair in pairs]
        return scaling | {"sharpening": sharpen.fit_sharpening(around, centers, masks).tolist()}

    def _method_facts(self) -> dict[str, Any]:
        method, deep = self._choice[0], self.pairs[0].context[0] > 0
        return {"method": method, "slab": self.slab or (9 if method == "a" and deep else 1)}

    def _samples(self) -> ZoomBlocks | ZoomSlabs:
        if self._sampler is None:
            method, reach = self._choice
            if method == "subpixel":
                self._sampler = ZoomBlocks(self.pairs, self.training, self.facts, reach)
            else:
                self._sampler = ZoomSlabs(self.pairs, self.training, method, self.facts["slab"])
        return self._sampler


def _limited(box: Box, most: tuple[int, int, int]) -> Box:
    start, stop = ends(box)
    return middle_of(box, np.multiply(most, 4 if stop[0] - start[0] == 1 else 1))


def _log_registration(name: str, report: dict[str, Any]) -> None:
    shift, turn = (np.round(report[key], 2).tolist() for key in ("shift_voxels", "rotation"))
    log.info(
        "Registered %s: shift %s overview voxels and rotation %s degrees (z, y, x), scale %.4f, "
        "gain %.4g, offset %.3g; correlation %.3f.",
        *(name, shift, turn, *(report[key] for key in ("scale", "gain", "offset", "correlation"))),
    )
