"""Keeping a check's result, so that a scan is checked once however often it is opened."""

import json
from collections.abc import Callable
from typing import Any

import numpy as np

from tomosr.support.cache import cached


def cached_facts(kind: str, key: Any, compute: Callable[[], Any]) -> Any:
    """As `cached`, for the plain values that JSON holds."""
    stored = cached(f"check-{kind}", key, lambda: {"json": np.array([json.dumps(compute())])})
    return json.loads(str(stored["json"][0]))
