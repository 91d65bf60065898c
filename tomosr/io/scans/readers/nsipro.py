"""North Star's project file. It is not XML: a line is `<key>value`, and only blocks are closed."""

import re
from collections import defaultdict, deque
from dataclasses import dataclass, field
from pathlib import Path
from typing import NoReturn

import numpy as np

from tomosr.io import limits
from tomosr.io.text import excerpt, read_text, to_numbers
from tomosr.support.errors import InputError

_LINE = re.compile(r"\s*<(/?)([^<>]*)>(.*)")


@dataclass
class _Entry:
    name: str
    value: str = ""
    members: list["_Entry"] = field(default_factory=list)

    def find(self, name: str) -> "_Entry | None":
        """The least deeply nested: a scan's settings recur within those of its flats."""
        queue = deque(self.members)
        while queue:
            if (entry := queue.popleft()).name == name:
                return entry
            queue += entry.members
        return None


class Project:
    """Ask for a key by the blocks that it lies in, as `Geometry/Result/source`."""

    def __init__(self, path: Path) -> None:
        self.path = path
        entries: list[_Entry] = []
        empty: dict[str, list[_Entry]] = defaultdict(list)  # each may yet turn out to be a block
        for match in filter(None, map(_LINE.match, read_text(path).split("\n"))):
            name, value = " ".join(match[2].lower().split()), match[3].strip()
            if not match[1]:
                entries.append(_Entry(name, value))
                empty[name] += entries[-1:] * (not value)
            elif empty[name]:
                block = empty[name].pop()
                while entries[-1] is not block:
                    block.members.append(member := entries.pop())
                    if empty[member.name] and empty[member.name][-1] is member:
                        empty[member.name].pop()
                block.members.reverse()
        self._root = next((each for each in entries if each.name.startswith("nsi ")), _Entry(""))
        if not self._root.members:
            raise InputError(f"{path} is truncated, or no North Star project. Copy it again.")

    def text(self, key: str) -> str:
        """Empty if it is not set."""
        *blocks, last = key.lower().split("/")
        block: _Entry | None = self._root
        for name in blocks:
            block = block and block.find(name)
        return (
            next((each.value for each in block.members if each.name == last), "") if block else ""
        )

    def is_true(self, key: str) -> bool:
        return self.text(key).lower() in ("true", "1")

    def numbers(self, key: str, count: int | None = None) -> np.ndarray | None:
        if not (text := self.text(key)):
            return None
        found = to_numbers(text)
        if found is None or len(found) != (count or len(found)):
            self.refuse(key, "a number" if count == 1 else f"{count or 'a list of'} numbers")
        return np.array(found)

    def number(self, key: str) -> float | None:
        found = self.numbers(key, 1)
        return None if found is None else float(found[0])

    def count(self, key: str) -> int | None:
        number = self.number(key)
        if number and (number % 1 or not 0 < number <= limits.FRAMES):
            self.refuse(key, f"a whole number within the limit of {limits.FRAMES:,}")
        return int(number) if number else None

    def refuse(self, key: str, wanted: str) -> NoReturn:
        raise InputError(f"{self.path}: {key} is '{excerpt(self.text(key))}', not {wanted}.")
