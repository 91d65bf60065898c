"""Sorting image files into numbered series, and telling projections from flats and darks."""

import logging
import re
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from tomosr.io.stacks.images import file_stack, files_stack, is_image, page_count
from tomosr.io.stacks.stack import Stack, joined
from tomosr.support.errors import InputError

log = logging.getLogger(__name__)

_NUMBER = re.compile(r"(?:(?<=[_ =])-)?[0-9]+(?:\.[0-9]+)?")
_AFTER = {"after", "post", "end", "final", "last"}
_ROLES = {
    "darks": r"dark(s|fields?|current|images?|hst|end)?|di|dc|df",
    "flats": r"(flat|white|bright)(s|fields?|images?)?|io|ob|ff|refs?|refhst|openbeam",
    "other": r"rec|reco|recon\w*|slices?|previews?|thumb\w*|spr|arc|mask|sino\w*",
}


@dataclass(frozen=True)
class Series:
    """Files whose names differ only in a number, in the order of that number."""

    paths: list[Path]
    numbers: list[float]

    @property
    def name(self) -> str:
        first, last = self.paths[0], self.paths[-1]
        return str(first) if first == last else f"{first} to {last.name}"

    @property
    def words(self) -> set[str]:
        return name_words(self.paths[0].stem)

    def stack(self, sinogram: bool = False) -> Stack:
        if len(self.paths) == 1:
            return file_stack(self.paths[0], sinogram)
        if page_count(self.paths[0]) > 1:
            return joined([file_stack(path, False) for path in self.paths])
        return files_stack(self.paths, self.name, self._places())

    def _places(self) -> np.ndarray | None:
        steps = np.diff(self.numbers)
        if not steps.all():
            i = int(np.flatnonzero(steps == 0)[0])
            raise InputError(
                f"{self.paths[i]} and {self.paths[i + 1].name} have the same number. Remove one."
            )
        if (steps % 1).any() or steps.max() > 10**9:
            return None
        stride = int(np.gcd.reduce(steps.astype(int)))
        places = np.concatenate([[0], np.cumsum(steps.astype(int) // stride)])
        # Numbers that seldom advance evenly are times or positions, not a count with gaps.
        if places[-1] == len(steps) or np.mean(steps == stride) < 0.5:
            return None
        absent = int(self.numbers[0]) + stride * _first_absent(places)
        report_gaps(self.name, int(places[-1]) - len(steps), absent.tolist())
        return places


def find_series(paths: Iterable[Path]) -> list[Series]:
    """The images among `paths`, as series, the longest first."""
    alike = defaultdict(list)
    for path in filter(is_image, paths):
        suffix = path.suffix.lower().replace("tiff", "tif")
        alike[path.parent, _NUMBER.sub("\0", path.stem.lower()), suffix].append(path)
    found = [series for group in alike.values() for series in _numbered(group)]
    return sorted(found, key=lambda series: -len(series.paths))


def name_words(name: str) -> set[str]:
    return {word.lower() for word in re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])", name)}


def role(words: set[str]) -> str | None:
    """`flats`, `darks` or `other`, if the words of a name say so."""
    matching = (name for name, rule in _ROLES.items() for w in words if re.fullmatch(rule, w))
    return next(matching, None)


def flat_times(parts: list[tuple[set[str], int]], n_views: int) -> np.ndarray | None:
    """How many views came before each flat, from the words and the length of each series."""
    late = [bool(words & _AFTER) for words, _ in parts]
    if all(late) or not any(late):
        return None
    return np.repeat(np.array(late) * n_views, [count for _, count in parts])


def report_gaps(name: object, count: int, numbers: list[int]) -> None:
    listed = ", ".join(map(str, numbers[:8])) + (", ..." if count > 8 else "")
    log.warning("%s: the numbering has gaps; %d missing (number %s).", name, count, listed)


def _first_absent(places: np.ndarray) -> np.ndarray:
    return np.setdiff1d(np.arange(min(places[-1], len(places) + 8)), places)


def _numbered(paths: list[Path]) -> list[Series]:
    """Split by the numbers that name a series, and sort by the one that counts its files."""
    fields = np.array([[0, *map(float, _NUMBER.findall(path.stem))] for path in paths])
    distinct = [len(set(column)) for column in fields.T]
    varying = [i for i, count in enumerate(distinct) if count > 1] or [0]
    # An angle or a time may be unique too, but the index is whole and leaves the fewest gaps.
    unique = [i for i in varying if distinct[i] == len(paths)]
    rank = {i: ((fields[:, i] % 1).any(), np.ptp(fields[:, i]), -i) for i in unique}
    counter = min(unique, key=rank.__getitem__, default=None)
    if counter is not None:
        order = np.argsort(fields[:, counter])
        for i in unique:
            steps = np.diff(fields[order, i])
            if rank[i][:2] == rank[counter][:2] and not (steps > 0).all():
                message = "%s: two numbers in the names could be the index; the last is taken."
                log.warning(message, paths[0].parent)
    groups = defaultdict(list)
    for path, row in zip(paths, fields, strict=True):
        label = () if counter is not None else tuple(row[varying[:-1]])
        groups[label].append((row[varying[-1] if counter is None else counter], path))
    ordered = (sorted(group) for group in groups.values())
    return [Series([path for _, path in each], [n for n, _ in each]) for each in ordered]
