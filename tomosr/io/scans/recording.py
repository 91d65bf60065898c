"""What a reader finds: frames as stored, and the description keys that the files answer."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from tomosr.geometry import Geometry
from tomosr.io.stacks.stack import Stack


@dataclass
class Recording:
    """The frames of a scan as they are stored, and what its files say about them.

    Attributes:
        keys: Description keys: `angles` and `shifts` for each frame, `flats` and `darks` as stacks.
        geometry: Given in place of the geometry keys by formats that store every view's vectors.
        header_shape: The (rows, columns) that a header states.
        assumed: What the reader chose, by the key that overrides it.
        doubtful: The keys of `assumed` that earn a warning.
        opposite_sign_values: Where the reader had to guess a sign, the key's value under the other
            sign. The keys are `reverse`, `center`, `center_row` and `shifts`.
        left_out: What the files hold besides, by a short name.
        flat_times: For each flat, how many views were taken before it.
        stage: The sample stage's (z, y, x) in mm. Its origin and its signs are the maker's.
        why_lacking: The error for a key whose file is missing, should the user not give that key.
        absent: Which images a lone header lacks.
        miscount: How a header's count of views and its folder disagree.
        recounted: With `miscount`, the recording as it is if the folder is right.
    """

    format: str
    frames: Stack
    keys: dict[str, Any] = field(default_factory=dict)
    geometry: Geometry | None = None
    header_shape: tuple[int, int] | None = None
    assumed: dict[str, str] = field(default_factory=dict)
    doubtful: set[str] = field(default_factory=set)
    opposite_sign_values: dict[str, Any] = field(default_factory=dict)
    left_out: dict[str, str] = field(default_factory=dict)
    flat_times: np.ndarray | None = None
    stage: tuple[float, float, float] | None = None
    why_lacking: dict[str, str] = field(default_factory=dict)
    absent: str | None = None
    miscount: str | None = None
    recounted: "Recording | None" = None
