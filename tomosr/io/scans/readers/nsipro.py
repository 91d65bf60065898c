"""North Star's project file. It is not XML: a line is `<key>value`, and only blocks are closed."""

import re
from collections import defaultdict, deque
from dataclasses import dataclass, field
from pathlib import Path

from tomosr.io.header_fields import HeaderFields
from tomosr.io.text import read_text
from tomosr.support.errors import InputError

_LINE = re.compile(r"\s*<(/?)([^<>]*)>(.*)")


@dataclass
class _Entry:
    name: str
    value: str = ""
    members: list["_Entry"] = field(default_factory=list)

    def find(self, name: str) -> "_Entry | None":
        """Return the least deeply nested entry of that name, as flats repeat a scan's keys."""
        queue = deque(self.members)
        while queue:
            if (entry := queue.popleft()).name == name:
                return entry
            queue += entry.members
        return None


class Project(HeaderFields):
    """Ask for a key by the blocks that it lies in, as `Geometry/Result/source`."""

    def __init__(self, path: Path) -> None:
        self.path = path
        entries: list[_Entry] = []
        empty: dict[str, list[_Entry]] = defaultdict(list)  # each may yet turn out to be a block
        for match in filter(None, map(_LINE.match, read_text(path).split("\n"))):
            name, value = " ".join(match[2].lower().split()), match[3].strip()
            if not match[1]:
                entries.append(_Entry(name, value))
                if not value:
                    empty[name].append(entries[-1])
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

    def lookup(self, key: str) -> str:
        *blocks, last = key.lower().split("/")
        block: _Entry | None = self._root
        for name in blocks:
            block = block and block.find(name)
        return (
            next((each.value for each in block.members if each.name == last), "") if block else ""
        )
