"""Noticing that a file changed after it was opened, as its frames are read only when needed."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

from tomosr.support.errors import InputError

_watching: list["OpenedFiles"] = []


@dataclass(eq=False)
class OpenedFiles:
    """`states` has each file's size and time of last change, by its absolute path."""

    states: dict[str, list[int]] = field(default_factory=dict)

    @contextmanager
    def watching(self) -> Iterator["OpenedFiles"]:
        """Add the scans and volumes that are opened within this block."""
        _watching.append(self)
        try:
            yield self
        finally:
            _watching.remove(self)

    def shared_out(self, names: Sequence[str]) -> list["OpenedFiles"]:
        """Return the files of each scan of a series: those under its name, or else all."""
        own: dict[Path, dict[str, list[int]]] = {Path(name).absolute(): {} for name in names}
        for file, state in self.states.items():
            for owner in own.keys() & {Path(file), *Path(file).parents}:
                own[owner][file] = state
        if sum(map(len, own.values())) < len(self.states):
            return [self] * len(names)
        return [OpenedFiles(own[Path(name).absolute()]) for name in names]

    def changed(self) -> str | None:
        """Return a file that has changed. One that is gone was read in one version at most."""
        for name, state in self.states.items():
            if Path(name).exists() and _state(Path(name)) != state:
                return name
        return None

    def check(self) -> None:
        if name := self.changed():
            raise InputError(
                f"{name} changed while it was being read, so the result would mix two versions "
                "of it. Run the command again once that file is complete."
            )


def noted_state(path: Path) -> list[int]:
    """Return a file's size and time of last change, and note them for all who are watching."""
    state = _state(path)
    for each in _watching:
        each.states.setdefault(str(path.absolute()), state)
    return state


def _state(path: Path) -> list[int]:
    found = path.stat()
    return [found.st_size, found.st_mtime_ns]
