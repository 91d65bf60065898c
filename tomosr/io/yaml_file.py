"""Reading a description's YAML, with every scalar left as text."""

import re
from pathlib import Path
from typing import Any

import yaml

from tomosr.io import limits
from tomosr.io.text import excerpt, read_text
from tomosr.support.errors import InputError

_NULLS = ("", "~", "null", "none")
_TOO_DEEP = f"it is nested over the limit of {limits.YAML_DEPTH} levels."


def load_description(path: Path) -> dict[str, Any]:
    """The file's mapping, with every scalar left as text for its key to interpret."""
    text = re.sub(r"(?m)^\t+|\t+$", lambda tabs: "  " * len(tabs[0]), read_text(path))
    try:
        events = yaml.parse(text, getattr(yaml, "CBaseLoader", yaml.BaseLoader))
        documents = [
            _build(next(events), events, {}, 0)
            for event in events
            if isinstance(event, yaml.DocumentStartEvent)
        ]
    except yaml.MarkedYAMLError as error:
        if "nesting" in str(error.problem):  # the parser looks ahead, and has a limit of its own
            raise InputError(f"{path}: {_TOO_DEEP}") from None
        line = error.problem_mark.line + 1 if error.problem_mark else 1
        raise InputError(
            f"{path}, line {line}, is not valid YAML: {error.problem}. Each line is `key: value`; "
            "put # before a title, and 'single quotes' round a path with special characters."
        ) from None
    except (yaml.YAMLError, InputError) as error:
        raise InputError(f"{path}: {str(error).splitlines()[0]}") from None
    documents = [document for document in documents if document is not None]
    if len(documents) != 1 or not isinstance(documents[0], dict):
        raise InputError(f"{path} is not a description: it must hold lines of `key: value`.")
    return documents[0]


def _build(event: Any, events: Any, anchors: dict[str, Any], depth: int) -> Any:
    """YAML's own loader would read `010` as 8, let a repeated key win, and expand any alias."""
    if depth > limits.YAML_DEPTH:
        raise InputError(_TOO_DEEP)
    if isinstance(event, yaml.AliasEvent):
        if event.anchor not in anchors:
            raise InputError(
                f"*{event.anchor} is no alias of a single value. Put quotes round a pattern."
            )
        return anchors[event.anchor]
    if event.tag not in (None, "!") and not re.search(r":(str|int|float|seq|map)$", event.tag):
        raise InputError(f"the YAML tag {excerpt(event.tag)} is not allowed.")
    if isinstance(event, yaml.ScalarEvent):
        value = None if not event.style and event.value.lower() in _NULLS else event.value
        if event.anchor:
            anchors[event.anchor] = value
        return value
    items = []
    while not isinstance(inner := next(events), yaml.CollectionEndEvent):
        items.append(_build(inner, events, anchors, depth + 1))
    if isinstance(event, yaml.SequenceStartEvent):
        return items
    mapping = {}
    for key, value in zip(items[::2], items[1::2], strict=True):
        if (name := str(key).strip().lower()) in mapping:
            raise InputError(f"{excerpt(name)} is given twice. Keep one.")
        mapping[name] = value
    return mapping
