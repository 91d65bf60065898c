"""Trying other settings on one line of the views."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from tomosr.geometry import Scan
from tomosr.geometry.axis import with_axis
from tomosr.pipeline.calibration.conjugate_rays import ConjugateRays, NoOppositeViewsError
from tomosr.pipeline.calibration.match import best_match
from tomosr.pipeline.checks.line import Line
from tomosr.pipeline.checks.misfit import WIDTH, Misfit, SmallSlice
from tomosr.pipeline.settings.schema import Settings
from tomosr.pipeline.views import Views

Changes = dict[str, float]

_DESCENT_STEPS = 7


def altered(settings: Settings, changes: Changes) -> Settings:
    """Return the settings with a new `center` or `roll`, and with these factors applied.

    `unit` scales the angles, and `stretch` their distance from the first. `sense` is -1 to reverse
    them. `distance` scales both of the source's distances.
    """
    axis: Changes = {key: changes[key] for key in ("center", "roll") if key in changes}
    if (circle := settings.circle) is None:
        return replace(settings, geometry=with_axis(settings.geometry, **axis))
    angles = circle.angles * changes.get("unit", 1)
    if "stretch" in changes:
        angles = angles[0] + (angles - angles[0]) * changes["stretch"]
    if "distance" in changes:
        for key in ("source_origin", "source_detector"):
            axis[key] = getattr(circle, key) * changes["distance"]
    reverse = circle.reverse != (changes.get("sense", 1) < 0)
    return settings.with_circle(angles=angles, reverse=reverse, **axis)


def center_tolerance(n_columns: int) -> float:
    """How many pixels the axis may be off before a slice shows it."""
    return 0.5 + n_columns / 2000


@dataclass(frozen=True)
class Trial:
    """`has_axis` is whether opposite rays confirm its centre."""

    changes: Changes
    misfit: Misfit
    has_axis: bool = False


@dataclass(frozen=True)
class Trials:
    """Judges changes to `settings`."""

    views: Views
    settings: Settings
    line: Line

    @classmethod
    def of(cls, views: Views, settings: Settings, changes: Changes) -> "Trials | None":
        """The line is chosen for the geometry after `changes`. None if the scan has no line."""
        line = Line.of(views.scan(altered(settings, changes)))
        return cls(views, settings, line) if line else None

    def whole(self, changes: Changes) -> Scan:
        return self.views.scan(altered(self.settings, changes))

    def scan(self, changes: Changes) -> Scan:
        return self.line.under(self.whole(changes).geometry)

    def plain(self, changes: Changes) -> Trial:
        return Trial(changes, SmallSlice(self.scan(changes)).misfit())

    def centred(self, changes: Changes) -> Trial:
        """As `plain`, but about another axis if opposite rays show one, and the slice agrees."""
        stated, geometry = self.plain(changes), self.whole(changes).geometry
        try:
            match = best_match(ConjugateRays.of(self.scan(changes), (2 * WIDTH, 1, 384)))
        except NoOppositeViewsError:
            return stated
        center = match.fit.center - self.line.lean(geometry)
        is_sure = match.beyond_noise < 0.2 and match.fit.runner_up is None
        away, tolerance = abs(center - geometry.center), center_tolerance(geometry.n_columns)
        if not away > tolerance + 3 * match.fit.center_error:
            return replace(stated, has_axis=is_sure and match.fit.center_error < tolerance)
        moved = replace(self.plain(changes | {"center": center}), has_axis=is_sure)
        # The slice cannot confirm a small move, nor any on half a turn of a wide sample. Then it is
        # enough that it does not object. A lone stripe mirrors itself, so the views must change.
        is_small, fit = away < geometry.n_columns / WIDTH / 4, stated.misfit
        is_blind = match.beyond_noise < 0.05 and fit.total < min(0.02, 0.35 * fit.motion)
        slack = 1.2 if is_small or is_blind else 1
        if is_sure and moved.misfit.total < slack * stated.misfit.total:
            return moved
        return moved if moved.misfit.clearly_beats(stated.misfit, "total") else stated

    def descend(
        self, start: Trial, change: Callable[[float], Changes], step: float, part: str
    ) -> Trial:
        """Return the trial of least misfit on a path of changes, on which `start` lies at 0."""

        def if_better(place: float, than: Trial) -> Trial | None:
            trial = self.plain(start.changes | change(place))
            is_better = getattr(trial.misfit, part) < 0.97 * getattr(than.misfit, part)
            return trial if is_better else None

        place = step
        if not (best := if_better(place, start) or if_better(place := -step, start)):
            return start
        step, growth = place, 2.0
        for _ in range(_DESCENT_STEPS):
            if trial := if_better(place + step, best):
                best, place, step = trial, place + step, step * growth
            else:
                step, growth = -step / 2, 0.7
        return best
