"""Angles, vectors and shifts from a text file, .npy, .npz or HDF5."""

import logging
import re
from itertools import takewhile
from pathlib import Path

import numpy as np

from tomosr.io import limits
from tomosr.io.paths import split_member
from tomosr.io.scans.text_columns import without_text_columns
from tomosr.io.stacks import hdf5
from tomosr.io.stacks.numpy_files import load_numbers
from tomosr.io.text import excerpt, read_text, to_number
from tomosr.support.errors import InputError

log = logging.getLogger(__name__)

_QUOTED_ROW = r'(?m)^(?:[^"#\n]*(?<![^,;\t\n"])"[^"]{0,2000}")+[^"\n]*$'
_SHIFT_TITLES = "d?[xu]|columns?|horizontal", "d?[yv]|rows?|vertical"


def read_angles(path: Path) -> np.ndarray:
    """One angle a view: a column or a row of numbers, or the column beside the view numbers."""
    table, titles = _read_table(path)
    named = [i for i, title in enumerate(titles) if re.search("angle|theta|deg", title.lower())]
    if len(titles) > 1 and len(named) == 1:
        if table.shape[1] == len(titles):
            return table[:, named[0]]
        if table.shape[1] == 1 and named[0] and (np.diff(table[:, 0]) == 1).all():
            raise InputError(f"{path} holds only view numbers: its angle column is empty.")
    if table.ndim < 2 or 1 in table.shape:
        return table.reshape(-1)
    if table.ndim == 2 and table.shape[1] <= 3 and (np.diff(table[:, 0]) == 1).all():
        return table[:, 1]
    raise InputError(
        f"{path} holds a table of shape {table.shape}. Give one angle a line, in degrees, "
        "alone or after the view's number."
    )


def read_vectors(path: Path) -> np.ndarray:
    table, _ = _read_table(path)
    if table.ndim != 2 or table.shape[1] != 12:
        raise InputError(f"{path} must hold 12 numbers for each view, not shape {table.shape}.")
    return table


def read_shifts(path: Path) -> np.ndarray:
    """Each view's drift as (columns, rows), alone or after the view's number."""
    table, titles = _read_table(path)
    table = table.reshape(-1, 1) if table.ndim < 2 else table
    names = [title.strip(" \"'").lower() for title in titles]
    across, down = (
        [i for i, name in enumerate(names) if re.search(f"(^|[^a-z])({words})([^a-z]|$)", name)]
        for words in _SHIFT_TITLES
    )
    if len(across) == len(down) == 1 and across != down:
        if table.shape[1] != len(names):
            raise InputError(f"{path} has {len(names)} titles, but {table.shape[1]} columns.")
        return table[:, across + down]
    numbered = table.ndim == 2 and len(table) > 2 and (np.diff(table[:, 0]) == 1).all()
    if numbered and (table.shape[1] == 3 or (table.shape[1] == 2 and table[0, 0] in (0, 1))):
        table, names = table[:, 1:], names[1:]
    if table.ndim != 2 or table.shape[1] not in (1, 2):
        raise InputError(
            f"{path} holds a table of shape {table.shape}. Give a line for each view with its "
            "drift in pixels, as columns and then rows."
        )
    table = np.pad(table, ((0, 0), (0, 2 - table.shape[1])))
    if names == ["y1", "y2"]:  # SkyScan's table holds the correction
        return -table
    return table[:, ::-1] if down and not across and len(names) == 1 else table


def _read_table(path: Path) -> tuple[np.ndarray, list[str]]:
    """The numbers, and the columns' titles if there are any."""
    titles: list[str] = []
    file, member = split_member(path)
    if file.suffix.lower() in (".npy", ".npz"):
        table = load_numbers(file, member)
    elif member is not None:
        with hdf5.opened(file) as root:
            table = hdf5.degrees(hdf5.dataset(root, member))
    else:
        table, titles = _parse(read_text(file, limits.TABLE_BYTES), file)
    if not (np.abs(table) <= limits.LARGEST_NUMBER).all():
        raise InputError(f"{path} holds NaN, infinity or an absurdly large number.")
    return table, titles


def _parse(text: str, path: Path) -> tuple[np.ndarray, list[str]]:
    if text.count("\n") > 2 * limits.FRAMES + 100:
        raise InputError(f"{path} is over the limit of {limits.FRAMES:,} views.")
    text = re.sub(r'"(-?[0-9]+),([0-9]+)"', r"\1.\2", text)
    # A spreadsheet quotes a cell that has line breaks. They move to the row's end, for the count.
    text = re.sub(_QUOTED_ROW, _on_one_line, text)
    lines = [line.partition("#")[0].strip(" \t;,") for line in text.split("\n")]
    numbered = [(i, line) for i, line in enumerate(lines, 1) if line.strip(" \t;,\"'")]
    # Nikon's _ctdata.txt has numbers between its two title rows.
    if len(numbered) > 3 and re.match(r"projection\s+angle", numbered[2][1], re.IGNORECASE):
        numbered = numbered[2:]
    numbered = without_text_columns(numbered, path)
    titles = [line for _, line in takewhile(lambda each: _is_title(each[1]), numbered)]
    numbered = numbered[len(titles) :]
    if not numbered:
        raise InputError(f"{path} holds no numbers.")
    separator = r"[\s;:]+" if _has_decimal_commas([line for _, line in numbered]) else r"[\s;:,]+"
    rows: list[list[float | None]] = []
    for i, line in numbered:
        cells = [cell.strip(",") for cell in re.split(separator, line.replace("°", ""))]
        rows.append([to_number(cell) for cell in cells if cell])
        if None in rows[-1]:
            raise InputError(f"{path}, line {i}: '{excerpt(line)}' is not a row of numbers.")
        if len(rows[-1]) != len(rows[0]):
            raise InputError(
                f"{path}, line {i}: {len(rows[-1])} numbers, where earlier lines have "
                f"{len(rows[0])}."
            )
    return np.array(rows, float), re.split("[;,\t]+", titles[-1]) if titles else []


def _on_one_line(row: re.Match) -> str:
    return row[0].replace("\n", " ") + "\n" * row[0].count("\n")


def _is_title(line: str) -> bool:
    return not re.match(r"""["']?[-+\N{MINUS SIGN}]?(\.?[0-9]|nan$|inf$)""", line, re.IGNORECASE)


def _has_decimal_commas(lines: list[str]) -> bool:
    """Whether `1,5` is one number here, or two."""
    text = "\n".join(lines)
    if ";" in text:
        return True
    if "." in text or re.search(r",[0-9+-]+,[0-9+-]", text):
        return False
    pairs = [re.fullmatch(r"([0-9]{1,9}), ?(-?[0-9]{1,9})", line) for line in lines]
    if len(pairs) > 2 and all(pairs):
        # `0,0 / 1,2 / 2,4 / ... / 90,180` is a view's number and its angle. Decimals would have
        # one width, or go up and down.
        first, second = np.array([pair.groups() for pair in pairs if pair], int).T
        steps = np.diff(second)
        widths = {len(pair[2]) for pair in pairs if pair}
        steady = (steps > 0).all() or (steps < 0).all()
        return not ((np.diff(first) == 1).all() and steady and len(widths) > 1)
    return True


def warn_if_radians(angles: np.ndarray, name: object) -> None:
    span = float(np.ptp(angles))
    if len(angles) > 3 and 0 < span <= 2 * np.pi * 1.1:
        log.warning(
            "The angles of %s span only %.4g degrees, so they look like radians. "
            "Give angles in degrees (multiply by 57.29578).",
            name,
            span,
        )
