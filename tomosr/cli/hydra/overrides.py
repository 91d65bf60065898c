"""From arguments as people type them to overrides in Hydra's grammar.

Hydra rejects spaces, brackets, accents and `~` in a bare value, and expands `${...}`; scanners
put all of those in folder names.
"""

import os
import re
from collections.abc import Callable, Sequence

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import HydraException

from tomosr.cli.hydra.path_keys import PATH_KEYS, RESULT_KEYS
from tomosr.support.errors import InputError

# What these groups configure checks their keys itself, so none of them needs Hydra's `+`.
OPEN_GROUPS = (
    "data.",
    "model.",
    "phantom.",
    "recon.",
    "scan.",
    "trainer.",
    "callbacks.",
    "logger.",
)
_FLAGS_WITH_VALUE = {"--cfg", "-c", "--package", "-p", "--info", "-i"}
_FLAGS_WITH_VALUE |= {"--config-dir", "-cd", "--config-name", "-cn", "--config-path", "-cp"}
_OVERRIDE = re.compile(r"(\+{0,2})([A-Za-z_][\w./@-]*)=(.*)", re.DOTALL)


def separate(arguments: Sequence[str]) -> tuple[list[str], list[str]]:
    """Hydra's flags with their values, and the rest."""
    flags: list[str] = []
    rest: list[str] = []
    for before, argument in zip(["", *arguments], arguments, strict=False):
        if before in ("--config-path", "-cp") and os.path.isdir(argument):  # noqa: PTH112
            argument = os.path.realpath(argument)  # Hydra would look beside tomosr's own code
        if argument.startswith("-") or before in _FLAGS_WITH_VALUE:
            flags.append(argument)
        else:
            rest.append(argument)
    return flags, rest


def to_override(argument: str, sweeping: bool = False) -> str:
    """One `key=value` argument in Hydra's grammar, with its paths quoted."""
    match = _OVERRIDE.fullmatch(argument)
    if argument.startswith("~") and _parses(argument):
        return argument
    if not match:
        raise InputError(
            f"Write key=value, not {argument}. A path with spaces needs the shell's quotes."
        )
    prefix, key, value = match.groups()
    if key.startswith(OPEN_GROUPS):
        prefix = "++"
    if key in PATH_KEYS:
        several = sweeping and key not in RESULT_KEYS
        value = ",".join(map(_path_value, _items(value) if several else [value]))
    else:
        value = _plain_value(value)
    return f"{prefix}{key}={value}"


def key_of(override: str) -> str:
    return override.partition("=")[0].lstrip("+~")


def is_sweep(override: str) -> bool:
    return OverridesParser.create().parse_override(override).is_sweep_override()


def quoted(text: str) -> str:
    """A value that Hydra and OmegaConf both leave as the text it is."""
    return QuotedString(escaped(text), Quote.single).with_quotes()


def escaped(text: str) -> str:
    """`text` with each `${` escaped, so that OmegaConf does not expand it."""
    return re.sub(r"(\\*)\$\{", r"\1\1\\${", text)


def _path_value(value: str) -> str:
    """A path, or a list of them, or a description's keys given in place."""
    if os.path.lexists(value):
        return quoted(value)
    if value in ("null", ""):
        return "null"
    ends, inside = value[0] + value[-1], value[1:-1]
    if ends in ("''", '""'):
        return quoted(inside)
    if ends == "[]":
        return f"[{','.join(_path_value(item) for item in _items(inside) if item)}]"
    if ends == "{}" and ":" in inside:
        pairs = [[side.strip() for side in item.partition(":")] for item in _items(inside, _value)]
        return "{" + ",".join(f"{key}:{_inline_value(each)}" for key, _, each in pairs) + "}"
    return quoted(os.path.expanduser(value) if value.startswith("~/") else value)  # noqa: PTH111


def _plain_value(value: str) -> str:
    names_a_file = "${" in value and os.path.lexists(value)
    return quoted(value) if names_a_file or not _parses(f"key={value}") else value


def _inline_value(value: str) -> str:
    return quoted(value) if "," in value and os.path.lexists(value) else _plain_value(value)


def _value(item: str) -> str:
    return item.partition(":")[2].strip()


def _items(text: str, path_in: Callable[[str], str] = str) -> list[str]:
    """Split at commas, except within brackets, quotes or the name of a file that exists."""
    pieces, items = text.split(","), []
    while pieces:
        joins = [",".join(pieces[:count]).strip() for count in range(1, len(pieces) + 1)]
        existing = [i for i, join in enumerate(joins) if os.path.lexists(path_in(join))]
        closed = [i for i, join in enumerate(joins) if _is_closed(join)]
        last = (existing[-1:] or closed or [0])[0]
        items.append(joins[last])
        pieces = pieces[last + 1 :]
    return items


def _is_closed(text: str) -> bool:
    if text[:1] in ("'", '"'):
        return len(text) > 1 and text[-1] == text[0]
    return all(text.count(opening) == text.count(closing) for opening, closing in ("[]", "{}"))


def _parses(override: str) -> bool:
    try:
        OverridesParser.create().parse_override(override)
    except HydraException:
        return False
    return True
