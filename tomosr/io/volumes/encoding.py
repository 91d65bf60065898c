"""Storing a volume's values as whole numbers, and getting them back."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from tomosr.support.errors import InputError, check_choice

DTYPES = {"float32": "<f4", "uint16": "<u2", "uint8": "u1"}
SCALE, OFFSET = "scale_factor", "add_offset"  # netCDF's names: value = offset + scale * stored


@dataclass(frozen=True)
class Encoding:
    """How values are stored. Whole numbers span `range`, which is None until it is known."""

    name: str = "float32"
    range: tuple[float, float] | None = None

    @classmethod
    def from_keys(cls, dtype: Any, span: Any) -> "Encoding":
        """From a user's `dtype=` and `range=`."""
        check_choice("dtype", dtype, tuple(DTYPES))
        if span in ("auto", None):
            return cls(dtype)
        is_pair = isinstance(span, list | tuple) and len(span) == 2
        if not (is_pair and all(map(_is_number, span)) and span[0] < span[1]):
            raise InputError(
                f"range={span} must be auto, or [low,high] with low below high, in the volume's "
                "units. For example, 'range=[0,0.5]'."
            )
        if dtype == "float32":
            raise InputError(
                f"range={span} needs dtype=uint16 or dtype=uint8, as float32 keeps every value."
            )
        return cls(dtype, (float(span[0]), float(span[1])))

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(DTYPES[self.name])

    @property
    def is_integer(self) -> bool:
        return self.name != "float32"

    @property
    def lacks_range(self) -> bool:
        return self.is_integer and self.range is None

    @property
    def attributes(self) -> dict[str, float]:
        """What a file must state for `stored_mapping` to find."""
        if self.range is None:
            return {}
        low, high = self.range
        return {SCALE: (high - low) / np.iinfo(self.dtype).max, OFFSET: low}

    def spanning(self, low: float, high: float) -> "Encoding":
        """With this range. A constant volume still needs one of some width."""
        if not low <= high:  # it has no finite value
            low = high = 0
        return Encoding(self.name, (low, high if high > low else low + max(abs(low), 1)))

    def encode(self, values: np.ndarray) -> np.ndarray:
        """The nearest stored values. Those beyond the range get its ends, and NaN the lower.

        Whole numbers of the stored type are taken to be encoded already.
        """
        if self.range is None or values.dtype == self.dtype:
            return np.ascontiguousarray(values, self.dtype)
        steps = np.subtract(values, self.attributes[OFFSET], dtype=np.float32)
        steps /= self.attributes[SCALE]
        steps[np.isnan(steps)] = 0
        steps.clip(0, np.iinfo(self.dtype).max, out=steps)
        return np.rint(steps, out=steps).astype(self.dtype, order="C")


FLOAT32 = Encoding()


def stored_mapping(stored: Mapping[str, Any], path: Path | str) -> tuple[float, float]:
    """The (scale, offset) that undo `Encoding.encode`, from a volume's stamp and attributes."""
    if stored.get("format_version") == 1:
        return 1.0, 0.0
    scale, offset = stored.get(SCALE, math.nan), stored.get(OFFSET, math.nan)
    if not (_is_number(scale) and _is_number(offset) and scale > 0):
        raise InputError(f"{path} is damaged: its {SCALE} is {scale} and its {OFFSET} {offset}.")
    return float(scale), float(offset)


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and abs(float(value)) < 1e38
