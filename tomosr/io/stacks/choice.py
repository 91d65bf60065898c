"""Choosing one stack of a file that holds several, as `file:2`."""

from collections.abc import Iterable

from tomosr.io.text import excerpt
from tomosr.support.errors import InputError

_AXIS_WORDS = {"T": "times", "C": "channels", "Z": "slices"}


def axes_text(axes: Iterable[tuple[str, int]]) -> str:
    """Such as `3 times x 8 slices`."""
    return " x ".join(f"{n} {_AXIS_WORDS.get(letter, 'images')}" for letter, n in axes)


def chosen(name: object, choice: str | None, count: int, held: str) -> int:
    """The index that `choice` spells. `held` says what the file holds."""
    if choice is None and count == 1:
        return 0
    if choice and choice.isdecimal() and len(choice) < 10 and int(choice) < count:
        return int(choice)
    if count == 1:
        raise InputError(
            f"{name} holds one stack, so it has no :{excerpt(choice)}. Leave that out."
        )
    raise InputError(
        f"{name} holds {held}, which make {count} stacks. Name one, from {name}:0 to "
        f"{name}:{count - 1}."
    )
