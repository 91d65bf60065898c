"""Typed access to the text fields of a header, whatever its syntax."""

from abc import ABC, abstractmethod
from pathlib import Path
from typing import NoReturn

import numpy as np

from tomosr.io import limits
from tomosr.io.text import excerpt, to_numbers
from tomosr.support.errors import InputError


class HeaderFields(ABC):
    """Each method takes a field's alternative names, and uses the first that is set.

    A number that is not set is None, and one that is malformed is refused.
    """

    path: Path
    true_words: tuple[str, ...] = ("true", "1")

    @abstractmethod
    def lookup(self, key: str) -> str:
        """Return the text of one field, or an empty string."""

    def first_set(self, *keys: str) -> str | None:
        return next(filter(self.lookup, keys), None)

    def text(self, *keys: str) -> str:
        return next(filter(None, map(self.lookup, keys)), "")

    def is_true(self, *keys: str) -> bool:
        return self.text(*keys).lower() in self.true_words

    def numbers(self, *keys: str, count: int | None = None) -> np.ndarray | None:
        if (key := self.first_set(*keys)) is None:
            return None
        found = to_numbers(self.lookup(key))
        if found is None or (count and len(found) != count):
            self.refuse(key, "a number" if count == 1 else f"{count or 'a list of'} numbers")
        return np.array(found)

    def number(self, *keys: str) -> float | None:
        found = self.numbers(*keys, count=1)
        return None if found is None else float(found[0])

    def count(self, *keys: str) -> int | None:
        """Return a whole number above 0. Scanners write 0 for one that they do not know."""
        key, number = self.first_set(*keys), self.number(*keys)
        if key is None or not number:
            return None
        if number % 1 or not 0 < number <= limits.FRAMES:
            self.refuse(key, f"a whole number within the limit of {limits.FRAMES:,}")
        return int(number)

    def refuse(self, key: str, wanted: str) -> NoReturn:
        raise InputError(f"{self.path}: {key} is '{excerpt(self.lookup(key))}', not {wanted}.")
