"""The errors that users are meant to see, and the checks that raise them most often."""

import math
from collections.abc import Iterable
from difflib import get_close_matches
from numbers import Integral, Real
from typing import Any


class InputError(ValueError):
    """Bad input: a file, a key or an argument. It is a `ValueError`.

    The message names the file or key, and the cure. Commands print it without a traceback.

    Examples:
        >>> from tomosr import Grid, InputError
        >>> try:
        ...     Grid((8, 8, 8), voxel_size=-1)
        ... except InputError as error:
        ...     print(error)
        grid.voxel=-1 must be above 0, in mm.
    """


class Diverged(InputError):
    """Training blew up. The cure is another setting, as for any bad input."""


class GpuError(RuntimeError):
    """The GPU is full, or failed. Commands print the message, which names the cure."""


def suggestion(name: object, known: Iterable[str], prefix: str = "") -> str:
    """The sentence that follows the refusal of an unknown name."""
    known = sorted(set(known))
    nearest = get_close_matches(str(name).lower(), known, n=1)
    return f"Did you mean {prefix}{nearest[0]}?" if nearest else f"Choose from: {', '.join(known)}."


def check_choice(key: str, value: Any, choices: Iterable[Any]) -> None:
    choices = list(choices)
    if value not in choices:
        raise InputError(f"{key}={value} is unknown. {suggestion(value, map(str, choices))}")


def check_whole(key: str, value: Any, minimum: int = 1) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < minimum:
        raise InputError(f"{key}={value} must be a whole number of at least {minimum}.")


def check_positive(key: str, value: Any) -> None:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise InputError(f"{key}={value} must be a number above 0.")
