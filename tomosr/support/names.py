"""Finding and building things by name, without importing them early."""

import inspect
import pkgutil
from collections.abc import Callable, Iterable, Mapping
from importlib.metadata import entry_points
from typing import Any

from tomosr.support.errors import InputError, check_choice, suggestion


def lazy_exports(
    moved: Mapping[str, str] | None = None, **homes: str
) -> tuple[list[str], Callable[[str], Any], Callable[[], list[str]]]:
    """A package's `__all__`, `__getattr__` and `__dir__`, from the module each name lives in.

    `moved` gives the new homes of modules that the `_target_` strings of a release name.
    """
    places = {name: f"{home}:{name}" for name, home in homes.items()} | dict(moved or {})

    def attribute(name: str) -> Any:
        if name not in places:
            raise AttributeError(name)
        return pkgutil.resolve_name(places[name])

    return list(homes), attribute, lambda: list(homes)


def look_up(key: str, name: str, registry: Mapping[str, str], plugins: str | None = None) -> Any:
    """Import the `module:attribute` listed under `name`, here or in the entry points `plugins`."""
    if plugins and name not in registry:
        registry = {each.name: each.value for each in entry_points(group=plugins)} | dict(registry)
    check_choice(key, name, registry)
    return pkgutil.resolve_name(registry[name])


def check_keys(group: str, keys: Iterable[str], accepts: Callable[..., Any]) -> None:
    """Refuse any key that the function or class `accepts` has no argument for."""
    known = _argument_names(accepts)
    for key in keys:
        if known is not None and key not in known:
            nearest = suggestion(key, known, prefix=f"{group}.")
            raise InputError(f"{group}.{key} is not a key. {nearest}")


def _argument_names(accepts: Callable[..., Any]) -> list[str] | None:
    """The names of the keyword arguments that a function or class takes; None if any will do.

    A class also takes those of its base classes, as far as `**options` hands them on.
    """
    names: list[str] = []
    for each in accepts.__mro__[:-1] if isinstance(accepts, type) else [accepts]:
        parameters = inspect.signature(each).parameters.values()
        names += [one.name for one in parameters if one.kind is not one.VAR_KEYWORD]
        if all(one.kind is not one.VAR_KEYWORD for one in parameters):
            return names
    return None


def printable(text: str) -> str:
    """Return `text` with escapes for the bytes of a file's name that are not UTF-8."""
    return text.encode(errors="backslashreplace").decode()
