"""A folder with no header, in which projections, flats, darks and other images are mixed."""

from pathlib import Path

from tomosr.io.paths import listing
from tomosr.io.scans.recording import Recording
from tomosr.io.scans.series import Series, find_series, flat_times, name_words, role
from tomosr.io.stacks.images import page_count
from tomosr.io.stacks.open import longest_series
from tomosr.io.stacks.stack import joined
from tomosr.support.errors import InputError


def read(folder: Path) -> Recording:
    entries = listing(folder)
    subfolders = {path: role(name_words(path.name)) for path in entries if path.is_dir()}
    found = find_series(entries)
    if not any(len(each.paths) > 1 or page_count(each.paths[0]) > 1 for each in found):
        found += _inner_series([path for path, kind in subfolders.items() if not kind], folder)
    if not found:
        raise InputError(
            f"{folder} holds no scan: no scanner's header, and no TIFF or PNG images. "
            "Name the scan's own folder or file."
        )
    projections = _projections(found, folder)
    recording = Recording("image folder", projections.stack(sinogram=True))
    # A sample may be called white_oak, so only the words that set a series apart count.
    roles = [(s, role(s.words - projections.words)) for s in found if s is not projections]
    for key in ("flats", "darks"):
        parts = [(s.words - projections.words, s.stack()) for s, kind in roles if kind == key]
        for path in (path for path, kind in subfolders.items() if kind == key):
            inner = find_series(listing(path))
            parts += [
                (name_words(path.name) | s.words - projections.words, s.stack()) for s in inner
            ]
        if parts:
            stacks = [stack for _, stack in parts]
            recording.keys[key] = joined(stacks)
            recording.assumed[key] = "by their names, " + "; ".join(each.name for each in stacks)
        if key == "flats":
            lengths = [(words, len(stack)) for words, stack in parts]
            recording.flat_times = flat_times(lengths, len(recording.frames))
    if ignored := [series.name for series, kind in roles if kind not in ("flats", "darks")]:
        recording.assumed["projections"] = projections.name
        shown = ignored if len(ignored) <= 5 else [*ignored[:5], "..."]
        recording.left_out["other images"] = "; ".join(shown)
    if others := [path.name for path, kind in subfolders.items() if kind == "other"]:
        recording.left_out["folders"] = ", ".join(others)
    return recording


def _inner_series(subfolders: list[Path], folder: Path) -> list[Series]:
    """The images in subfolders, if one of those holds nearly all: the rest are then extras."""
    found = {path: find_series(listing(path)) for path in subfolders}
    sizes = {path: _frames(series[0]) for path, series in found.items() if series}
    large = [path for path, size in sizes.items() if size > max(sizes.values()) / 8]
    if len(large) > 1:
        names = ", ".join(f"{path.name} ({sizes[path]} images)" for path in large[:6])
        raise InputError(
            f"{folder} holds several folders of images: {names}. Name the one with the "
            "projections, and give flats and darks if they lie outside it."
        )
    return [each for path in sorted(sizes, key=lambda path: -sizes[path]) for each in found[path]]


def _frames(series: Series) -> int:
    return len(series.paths) * page_count(series.paths[0])


def _projections(found: list[Series], folder: Path) -> Series:
    found = sorted(found, key=lambda series: -len(series.paths))
    unmarked = [each for each in found if not role(each.words) or _names_the_sample(each, found)]
    if len(unmarked) > 1 and len(unmarked[0].paths) == 1:
        unmarked = [series for series in unmarked if page_count(series.paths[0]) > 1] or unmarked
    if not unmarked:
        return longest_series(found, folder)
    # A photograph or two do not outweigh a long series, whatever that is called.
    frames = _frames(unmarked[0])
    return longest_series(unmarked if frames > len(found[0].paths) / 10 else found, folder)


def _names_the_sample(series: Series, found: list[Series]) -> bool:
    """Whether a word such as `white` is the sample's name, as in white_oak_1.tif."""
    words = series.words
    extended = any(words < other.words and role(other.words - words) for other in found)
    return extended and not all(role({word}) for word in words)
