"""`experiment=roi`: training data from an overview and its zooms."""

import logging
from collections.abc import Sequence
from dataclasses import asdict, replace
from functools import cached_property
from typing import Any

import numpy as np

from tomosr.methods.roi import sharpen
from tomosr.methods.roi.info import ROIInfo, ROISpec
from tomosr.methods.roi.overview import Overview, Source
from tomosr.methods.roi.slicewise.samples import ZoomSlabs, at_cell_centers
from tomosr.methods.roi.sources import Sources
from tomosr.methods.roi.subpixel.samples import ZoomBlocks
from tomosr.methods.roi.trust.baselines import tuned_baselines
from tomosr.methods.roi.trust.consistency import probes
from tomosr.methods.roi.trust.pair_checks import MAX_DEPARTURE, doubts_of
from tomosr.methods.roi.trust.scores import ZoomTest
from tomosr.methods.roi.trust.survey import survey
from tomosr.methods.roi.uncertainty import REACH, Codebook
from tomosr.methods.roi.zoom.blocks import MAX_TESTED, MAX_VALIDATED, choose_blocks
from tomosr.methods.roi.zoom.pair import Box, ZoomPair, ends, middle_of
from tomosr.methods.roi.zoom.picture import Found, figure_of
from tomosr.methods.roi.zoom.placed import PlacedZoom, zoom_factors
from tomosr.simulate.base import Phantom
from tomosr.simulate.phantoms.foam import Foam
from tomosr.simulate.phantoms.rock import Rock
from tomosr.support.errors import InputError, check_choice, check_whole
from tomosr.support.memory import budget
from tomosr.support.progress import stage
from tomosr.training.datamodule import (
    STEPS_A_SECOND,
    BaseDataModule,
    Sample,
    as_list,
    as_scan_or_volume,
)
from tomosr.training.slices.slab_pairs import check_slab, grey_scaling

log = logging.getLogger(__name__)

VOXELS_A_STEP, MAX_PLANNED_STEPS = 3000, 150_000  # fine voxels to prepare for each step
SAMPLES: dict[str, type[ZoomBlocks | ZoomSlabs]] = {  # by `data.method`
    "subpixel": ZoomBlocks,
    "a": ZoomSlabs,
    "b": ZoomSlabs,
}


class ROIDataModule(BaseDataModule):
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
        voxels: About how many fine voxels of large zooms to prepare; `auto` follows the length
            of training.
        steps_per_epoch: Steps between validations.
        phantom: What is simulated without an overview; the foam by default.
        **shared: The arguments of `BaseDataModule`.

    Examples:
        >>> from tomosr.data import ROIDataModule
        >>> from tomosr.simulate.phantoms.foam import Foam
        >>> data = ROIDataModule(phantom=Foam(size=32, zoom=2))
        >>> next(iter(data.train_dataloader()))["input"].shape
        torch.Size([1, 2, 15, 19, 19])
    """

    info: ROIInfo
    sample_spec: ROISpec

    def __init__(
        self,
        overview: Any = None,
        zooms: Any = None,
        method: str = "auto",
        slab: int | None = None,
        factor: int | None = None,
        register: bool = True,
        *,
        voxels: int | str = "auto",
        steps_per_epoch: int = 200,
        phantom: Phantom | None = None,
        **shared: Any,
    ) -> None:
        super().__init__(steps_per_epoch=steps_per_epoch, phantom=phantom or Foam(), **shared)
        self.overview, self.zooms = overview, as_list(zooms)
        self.method, self.slab = str(method).lower(), slab
        self.factor, self.register, self.voxels = factor, register, voxels
        self._check_keys()
        self.sample_spec = ROISpec(method=self.implied_method or "subpixel")

    @property
    def implied_method(self) -> str | None:
        """The method that the `data.*` keys ask for; None leaves it to the network."""
        if self.method != "auto":
            return self.method
        return None if self.slab is None else "a"

    def set_sample_spec(self, spec: ROISpec) -> None:
        super().set_sample_spec(spec)
        vars(self).pop("_samples", None)
        if hasattr(self, "info"):
            self.info = replace(self.info, **self._method_fields())

    def prepare(self) -> ROIInfo:
        with stage("Preparing the training data"):
            return self._prepare()

    def _prepare(self) -> ROIInfo:
        sources = self._sources()
        overview, zooms = Overview(sources.overview, self.recon), sources.zooms
        factors = zoom_factors(overview.grid, zooms, self.factor)
        # Every zoom is found, or refused, before any is reconstructed.
        placed = [
            PlacedZoom.find(overview, zoom, self.register, rise)
            for zoom, rise in zip(zooms, sources.rises, strict=True)
        ]
        steps = min(self.planned_steps or STEPS_A_SECOND * 180, MAX_PLANNED_STEPS)
        voxels = steps * VOXELS_A_STEP if isinstance(self.voxels, str) else self.voxels
        voxels = min(voxels, budget(self.recon.memory) / 16) / len(zooms)
        pairs = [self._pairs_of(each, factors, voxels) for each in placed]
        self.pairs = [pair for each in pairs for pair in each]
        reports = []
        if self.register:
            for zoom, each, own in zip(zooms, placed, pairs, strict=True):
                warp = max(pair.warp for pair in own)
                reports.append(each.report | {"offset": own[0].offset, "warp": warp})
                reports[-1]["grey_curve"] = any(pair.is_curved for pair in own)
                _log_registration(zoom.name, reports[-1])
        self.found = [Found.of(each, own[-1]) for each, own in zip(placed, pairs, strict=True)]
        self.tested: tuple[ZoomPair, Box, np.ndarray | None]
        if sources.test_zoom:
            other = PlacedZoom.find(overview, sources.test_zoom, False)
            pair = ZoomPair.prepare(
                other, choose_blocks(other, factors, 0)[0], factors, False, False
            )
            box = _limited(pair.inner(pair.whole), MAX_TESTED)
            assert isinstance(self.phantom, Foam)
            self.tested = pair, box, self.phantom.truth(pair.fine_grid(box)).load()
        self._split(pairs, [zoom.name for zoom in zooms], hold_out_test=not sources.test_zoom)
        with stage("Looking over the overview"):
            seen = survey(overview)
            self.probes = probes(overview, seen, factors)
        doubts = [doubts_of(*each, seen.grey_range) for each in zip(placed, pairs, strict=True)]
        departure = max(pair.agreement.departure for pair in self.pairs)
        return ROIInfo(
            factors=list(factors),
            voxel=list(overview.grid.voxel_size),
            flat=overview.grid.shape[0] == 1,
            grey_range=seen.grey_range,
            departure=max(departure, 1.0) if departure <= MAX_DEPARTURE else 1.0,
            doubts=[doubt for each in doubts for doubt in each],
            registration=reports,
            **self._grey_fields(),
            **self._method_fields(),
        )

    def train_sample(self, rng: np.random.Generator) -> Sample:
        return self._samples.draw(rng)

    def val_samples(self) -> list[Sample]:
        """Return samples with each coarse voxel's `cluster`, to calibrate the expected error."""
        trained = self.sample_spec.trained
        fields: Any = (trained and trained.codebook) or self.info.codebook
        codebook, samples = Codebook(**fields), []
        for which, box in self.validation:
            pair = self.pairs[which]
            samples += self._samples.held_out(
                pair, box, codebook.nearest(pair.coarse_in(box, REACH))[0]
            )
        return samples

    def test_case(self) -> ZoomTest:
        which, box = self.validation[0]
        validation = self.pairs[which], box
        with stage("Tuning the baselines"):
            classical = tuned_baselines(*self._training_part(), validation, self.tested[:2])
        return ZoomTest(*self.tested, classical, self.recon, self.info, self.probes)

    def predict_inputs(self) -> list[Source]:
        if self.overview is not None:
            return [as_scan_or_volume(self.overview)]
        return [self._sources().overview]

    def pictures(self) -> dict[str, Any]:
        return {"zoom.png": figure_of(self.found)}

    def _check_keys(self) -> None:
        check_choice("data.method", self.method, ("auto", *SAMPLES))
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
        if self.overview is None and not isinstance(self.phantom, Foam | Rock):
            raise InputError("experiment=roi needs a zoomed scan: phantom=foam or phantom=rock.")
        if self.voxels != "auto":
            check_whole("data.voxels", self.voxels)

    def _sources(self) -> Sources:
        if self.overview is None and self.phantom:
            return Sources.simulated(self.phantom)
        return Sources.opened(self.overview, self.zooms, self.recon.memory)

    def _pairs_of(
        self, placed: PlacedZoom, factors: Sequence[int], voxels: float
    ) -> list[ZoomPair]:
        boxes, pairs = choose_blocks(placed, factors, voxels), []
        for index, box in enumerate(boxes, 1):
            with stage(f"Preparing {placed.zoom.name}, block {index} of {len(boxes)}"):
                pairs.append(ZoomPair.prepare(placed, box, factors, self.register, len(boxes) == 1))
        return pairs

    def _split(self, zooms: list[list[ZoomPair]], names: list[str], hold_out_test: bool) -> None:
        """Each zoom gives an end or a block to validation, and the first another to the test."""
        self.training = [pair.trusted.copy() for pair in self.pairs]
        self.validation: list[tuple[int, Box]] = []
        firsts = np.cumsum([0, *map(len, zooms)]).tolist()
        for first, pairs in zip(firsts, zooms, strict=False):
            which = first + (len(pairs) > 1)
            low, high = (
                pairs[0].ends_to_hold_out() if len(pairs) == 1 else (pairs[1].whole, pairs[0].whole)
            )
            if hold_out_test and first == 0:
                self.tested = pairs[0], _limited(pairs[0].inner(high), MAX_TESTED), None
                self._withhold(pairs[0], high)
            box = _limited(self.pairs[which].inner(low), MAX_VALIDATED)
            if (self.training[which] | self.pairs[which].clipped)[box].all():  # zooms may overlap
                self.validation.append((which, box))
                self._withhold(self.pairs[which], low)
        self.trained_on = [
            i
            for i, mask in enumerate(self.training)
            if min(mask.any(axes).sum() for axes in ((0, 1), (0, 2))) > 1
        ]
        for name, first, stop in zip(names, firsts, firsts[1:], strict=False):
            if not any(first <= index < stop for index in self.trained_on):
                raise InputError(
                    f"{name} shows only what is held out from another zoom. "
                    "Put it first in data.zooms, or leave it out."
                )

    def _training_part(self) -> tuple[list[ZoomPair], list[np.ndarray]]:
        return [self.pairs[i] for i in self.trained_on], [self.training[i] for i in self.trained_on]

    def _withhold(self, owner: ZoomPair, box: Box) -> None:
        for pair, mask in zip(self.pairs, self.training, strict=True):
            mask[pair.overlap(owner, box)] = False

    def _grey_fields(self) -> dict[str, Any]:
        """The scaling, the sharpening filter and the codebook, from training voxels alone."""
        pairs, masks = self._training_part()
        centers = [at_cell_centers(pair.fine, pair.factors) for pair in pairs]
        inputs = [pair.coarse_in(pair.whole)[mask] for pair, mask in zip(pairs, masks, strict=True)]
        targets = [each[mask] for each, mask in zip(centers, masks, strict=True)]
        scaling = grey_scaling(inputs, targets)
        around = [pair.coarse_in(pair.whole, sharpen.REACH) for pair in pairs]
        taps = sharpen.fit_sharpening(around, centers, masks).tolist()
        codebook = Codebook.of([pair.coarse_in(pair.whole, REACH) for pair in pairs], masks)
        return scaling | {"sharpening": taps, "codebook": asdict(codebook)}

    def _method_fields(self) -> dict[str, Any]:
        method, trained = self.sample_spec.method, self.sample_spec.trained
        usual = 9 if method == "a" and self.pairs[0].context[0] > 0 else 1
        return {"method": method, "slab": self.slab or (trained.slab if trained else usual)}

    @cached_property
    def _samples(self) -> ZoomBlocks | ZoomSlabs:
        kind = SAMPLES[self.sample_spec.method]
        return kind(*self._training_part(), self.info, self.sample_spec)


SlabDataModule = ROIDataModule  # see `compat.RENAMED_DATAMODULES`


def _limited(box: Box, most: tuple[int, int, int]) -> Box:
    """Return the middle of `box`, at most `most` voxels large, or 4 times as wide for one slice."""
    start, stop = ends(box)
    return middle_of(box, np.multiply(most, 4 if stop[0] - start[0] == 1 else 1))


def _log_registration(name: str, report: dict[str, Any]) -> None:
    shift, turn = (np.round(report[key], 2).tolist() for key in ("shift_voxels", "rotation"))
    log.info(
        "Registered %s: %sshift %s overview voxels and rotation %s degrees (z, y, x), scale %.4f, "
        "gain %.4g, offset %.3g; correlation %.3f.",
        *(name, "upside down, " if report["upside_down"] else "", shift, turn),
        *(report[key] for key in ("scale", "gain", "offset", "correlation")),
    )
