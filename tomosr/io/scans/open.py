"""From a path to a Recording, through any descriptions that lie on the way."""

from dataclasses import replace
from pathlib import Path

from tomosr.io.scans.description import Keys, described, is_description, merge_keys
from tomosr.io.scans.formats import read_recording
from tomosr.io.scans.recording import Recording
from tomosr.io.stacks.open import open_stack
from tomosr.support.errors import InputError

_LONGEST_CHAIN = 8
OWN_DESCRIPTION = "scan.yaml"


def open_recording(path: Path, typed: Keys) -> tuple[Recording, Keys]:
    """Return the recording, and the keys that the user typed or wrote in descriptions.

    A description may name another one. Of two values for a key, the one nearer the user wins.
    """
    followed: set[Path] = set()
    for _ in range(_LONGEST_CHAIN):
        if (inner := path / OWN_DESCRIPTION).resolve() not in followed and _is_needed(inner, typed):
            path = inner
        followed.add(path.resolve())
        if not is_description(path):
            recording = read_recording(path)
            if "projections" in typed:
                frames = open_stack(typed.pop("projections"), sinogram=True)
                recording = replace(recording, frames=frames, absent=None)
            return recording, typed
        typed = merge_keys(described(path), typed)
        if "projections" not in typed:
            raise InputError(f"{path} needs projections: the images, or a scanner's folder.")
        path = typed.pop("projections")
    raise InputError(f"The projections of {path} lead back to a description, again and again.")


def _is_needed(description: Path, typed: Keys) -> bool:
    """Whether a folder's own description is needed, as no header or key gives the angles."""
    if typed.keys() & {"angles", "vectors"} or not description.is_file():
        return False
    try:
        return read_recording(description.parent).format == "image folder"
    except InputError:
        return True
