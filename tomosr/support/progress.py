"""Progress bars, on stderr."""

import sys
from collections.abc import Iterable
from typing import Any

from tqdm import tqdm


def progress(items: Iterable[Any] | None, what: str, **options: Any) -> tqdm:
    """A bar that appears only once the work has taken a while, and stays terse in a log file."""
    interval = 0.2 if sys.stderr.isatty() else 10
    return tqdm(items, what, delay=2, leave=False, mininterval=interval, **options)
