"""`experiment=roi`: training data from an overview and its zooms."""

import logging
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from tomosr.methods.roi import sharpen
from tomosr.methods.roi.block_samples import ZoomBlocks
from tomosr.methods.roi.info import ROIInfo
from tomosr.methods.roi.overview import Overview, Source
from tomosr.methods.roi.pair import Box, ZoomPair, ends, middle_of
from tomosr.methods.roi.region import find_region
from tomosr.methods.roi.slab_samples import ZoomSlabs, at_cell_centers
from tomosr.methods.roi.target import usable_part, zoom_factors
from tomosr.recon.base import Reconstruction
from tomosr.simulate.base import Phantom, Simulation
from tomosr.simulate.phantoms.foam import Foam
from tomosr.support.errors import InputError, check_choice, check_whole
from tomosr.training.datamodule import BaseDataModule, Sample, as_list, open_source
from tomosr.training.slices.slab_pairs import check_slab, grey_scaling

log = logging.getLogger(__name__)

METHODS = ("auto", "subpixel", "a", "b")
MAX_VALIDATED, MAX_TESTED = (8, 48, 48), (16, 64, 64)  # coarse voxels; 2D may be 4 times as wide


@dataclass(frozen=True)
class ZoomTest:
    """The box that a trained model is scored on. `truth` is known only for a simulation."""

    pair: ZoomPair
    box: Box
    recon: Reconstruction
    registration: list[dict[str, Any]]
    truth: np.ndarray | None = None


class SlabDataModule(BaseDataModule):
    """Coarse voxels of an overview, and the fine voxels that its zooms show in the same place.

    For the sub-pixel network a sample is a block (2, z, y, x): the overview sharpened, and as it
    is. For a 2D network it is a slab (slab, y, x). Values are in the overview's units.

    Args:
        overview: The whole sample: a scan or a volume, or the path or description of one. With
            none, `phantom` is simulated.
        zooms: Parts of it at a higher magnification, likewise.
        method: `subpixel`, or the paper's `a` or `b`; `auto` follows `slab` and the network.
        slab: Slices that a 2D network sees, an odd number; 9 for method A and 1 for B.
        factor: Fine voxels to an overview voxel's side; by default the ratio, rounded.
        register: Find each zoom's true place and grey levels; False trusts its description.
        steps_per_epoch: Steps between validations.
        phantom: What is simulated without an overview; the foam by default.
        **shared: The arguments of `BaseDataModule`.

    Example:
        >>> from tomosr.data import SlabDataModule
        >>> from tomosr.simulate.phantoms.foam import Foam
        >>> data = SlabDataModule(phantom=Foam(size=32, zoom=2))
        >>> next(iter(data.train_dataloader()))["input"].shape
        torch.Size([1, 2, 15, 19, 19])
    """

    info: ROIInfo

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
        self.set_sampling(self.implied_method or "subpixel")

    @property
    def implied_method(self) -> str | None:
        """What the keys ask for; None leaves it to the network."""
        if self.method != "auto":
            return self.method
        return None if self.slab is None else "a"

    def set_sampling(self, method: str, reach: int = 4, model: ROIInfo | None = None) -> None:
        """Draw samples for this method, sub-pixel `reach` and, if it is trained, `model`."""
        self._method, self._reach, self._model = method, reach, model
        vars(self).pop("_samples", None)
        if hasattr(self, "info"):
            self.info = replace(self.info, **self._method_fields())

    def prepare(self) -> ROIInfo:
        overview, zooms, simulation = self._sources()
        factors = zoom_factors(overview.grid, zooms, self.factor)
        for zoom in zooms:  # refuses a misplaced one before any is reconstructed
            find_region(usable_part(zoom, overview), overview)
        self.pairs = [ZoomPair.prepare(overview, zoom, factors, self.register) for zoom in zooms]
        reports = [pair.report for pair in self.pairs if pair.report]
        for zoom, report in zip(zooms, reports, strict=False):
            _log_registration(zoom.name, report)
        self.tested: tuple[ZoomPair, Box, np.ndarray | None]
        if simulation:
            pair = ZoomPair.prepare(overview, simulation.scans["test_zoom"], factors, False)
            box = _limited(pair.inner(pair.whole), MAX_TESTED)
            assert isinstance(self.phantom, Foam)
            self.tested = pair, box, self.phantom.truth(pair.fine_grid(box)).load()
        self._split(hold_out_test=not simulation)
        for zoom, mask in zip(zooms, self.training, strict=True):
            if min(mask.any(axes).sum() for axes in ((0, 1), (0, 2))) < 2:
                raise InputError(
                    f"{zoom.name} shows only what is held out from another zoom. "
                    "Put it first in data.zooms, or leave it out."
                )
        return ROIInfo(
            factors=list(factors),
            voxel=list(overview.grid.voxel_size),
            flat=overview.grid.shape[0] == 1,
            grey_range=overview.grey_range(),
            registration=reports,
            **self._grey_fields(),
            **self._method_fields(),
        )

    def train_sample(self, rng: np.random.Generator) -> Sample:
        return self._samples.draw(rng)

    def val_samples(self) -> list[Sample]:
        return [each for part in self.validation for each in self._samples.held_out(*part)]

    def test_case(self) -> ZoomTest:
        pair, box, truth = self.tested
        return ZoomTest(pair, box, self.recon, self.info.registration, truth)

    def predict_inputs(self) -> list[Source]:
        if self.overview is not None:
            return [open_source(self.overview)]
        return [self._sources()[0].source]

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
                self.tested = pair, _limited(pair.inner(high), MAX_TESTED), None
                self._withhold(pair, high)
            box = _limited(pair.inner(low), MAX_VALIDATED)
            if self.training[which][box].all():
                self.validation.append((which, box))
                self._withhold(pair, low)

    def _withhold(self, owner: ZoomPair, box: Box) -> None:
        for pair, mask in zip(self.pairs, self.training, strict=True):
            mask[pair.overlap(owner, box)] = False

    def _grey_fields(self) -> dict[str, Any]:
        """The fixed scaling and the sharpening filter, from the training voxels alone."""
        pairs, masks = self.pairs, self.training
        centers = [at_cell_centers(pair.fine, pair.factors) for pair in pairs]
        inputs = [pair.coarse_in(pair.whole)[mask] for pair, mask in zip(pairs, masks, strict=True)]
        targets = [each[mask] for each, mask in zip(centers, masks, strict=True)]
        scaling = grey_scaling(inputs, targets)
        around = [pair.coarse_in(pair.whole, sharpen.REACH) for pair in pairs]
        return scaling | {"sharpening": sharpen.fit_sharpening(around, centers, masks).tolist()}

    def _method_fields(self) -> dict[str, Any]:
        usual = 9 if self._method == "a" and self.pairs[0].context[0] > 0 else 1
        slab = self.slab or (self._model.slab if self._model else usual)
        return {"method": self._method, "slab": slab}

    @cached_property
    def _samples(self) -> ZoomBlocks | ZoomSlabs:
        if self._method == "subpixel":
            return ZoomBlocks(self.pairs, self.training, self._model or self.info, self._reach)
        return ZoomSlabs(self.pairs, self.training, self._method, self.info.slab)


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
