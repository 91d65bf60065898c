"""What a reader finds: frames as stored, and the description keys that the files answer."""

from dataclasses import dataclass, field
from typing import Any

from tomosr.geometry import Geometry
from tomosr.io.stacks.stack import Stack


@dataclass
class Recording:
    """`keys` holds `angles` for each frame, and `flats` and `darks` as stacks.

    `geometry` is given in place of the geometry keys by formats that store every view's vectors.
    `header_shape` is the (rows, columns) that a header states. `assumed` tells the user what the
    reader chose, by the key that overrides it; the `doubtful` ones earn a warning. `why_lacking`
    is the error for a key whose file is missing, should the user not give that key. `absent` says
    which images a lone header lacks.
    """

    format: str
    frames: Stack
    keys: dict[str, Any] = field(default_factory=dict)
    geometry: Geometry | None = None
    header_shape: tuple[int, int] | None = None
    assumed: dict[str, str] = field(default_factory=dict)
    doubtful: set[str] = field(default_factory=set)
    why_lacking: dict[str, str] = field(default_factory=dict)
    absent: str | None = None
