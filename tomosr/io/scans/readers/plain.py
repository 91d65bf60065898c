"""A folder with no header, in which projections, flats, darks and other images are mixed."""

from pathlib import Path

from tomosr.io.paths import listing
from tomosr.io.scans.recording import Recording
from tomosr.io.scans.series import Series, find_series, name_words, role
from tomosr.io.stacks.images import page_count
from tomosr.io.stacks.open import longest_series, open_all
from tomosr.io.stacks.stack import joined
from tomosr.support.errors import InputError


def read(folder: Path) -> Recording:
    entries = listing(folder)
    subfolders = {path: role(name_words(path.name)) for path in entries if path.is_dir()}
    found = find_series(entries)
    if not any(len(each.paths) > 1 or page_count(each.paths[0]) > 1 for each in found):
        inner = [path for path, kind in subfolders.items() if not kind]
        inner_series = [find_series(listing(path)) for path in inner]
        if sum(map(bool, inner_series)) == 1:
            found += [series for each in inner_series for series in each]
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
        stacks = [series.stack() for series, kind in roles if kind == key]
        stacks += [
            open_all(path)
            for path, kind in subfolders.items()
            if kind == key and find_series(listing(path))
        ]
        if stacks:
            recording.keys[key] = joined(stacks)
            recording.assumed[key] = "by their names, " + "; ".join(each.name for each in stacks)
    if ignored := [series.name for series, kind in roles if kind not in ("flats", "darks")]:
        recording.assumed["projections"] = f"{projections.name}, ignoring {'; '.join(ignored[:5])}"
    return recording


def _projections(found: list[Series], folder: Path) -> Series:
    unmarked = [each for each in found if not role(each.words) or _names_the_sample(each, found)]
    if len(unmarked) > 1 and len(unmarked[0].paths) == 1:
        unmarked = [series for series in unmarked if page_count(series.paths[0]) > 1] or unmarked
    if not unmarked:
        return longest_series(found, folder)
    # A photograph or two do not outweigh a long series, whatever that is called.
    frames = len(unmarked[0].paths) * page_count(unmarked[0].paths[0])
    return longest_series(unmarked if frames > len(found[0].paths) / 10 else found, folder)


def _names_the_sample(series: Series, found: list[Series]) -> bool:
    """As white_oak_1.tif does beside white_oak_flat_1.tif."""
    words = series.words
    extended = any(words < other.words and role(other.words - words) for other in found)
    return extended and not all(role({word}) for word in words)
