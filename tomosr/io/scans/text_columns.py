"""Tables of numbers that also have columns of text, such as file names or times of day."""

import csv
import re
from pathlib import Path
from statistics import mode

from tomosr.io.scans.series import find_series, name_words, role
from tomosr.io.text import excerpt, to_number
from tomosr.support.errors import InputError

Lines = list[tuple[int, str]]  # each with its number in the file


def without_text_columns(lines: Lines, path: Path) -> Lines:
    """The titles and the lines of the views, less the columns that never hold a number."""
    if len(lines) < 3:
        return lines
    separator = mode(_separator(line) for _, line in lines[:-50:-1])
    try:
        rows = [next(csv.reader([s], delimiter=separator, skipinitialspace=True)) for _, s in lines]
    except csv.Error:
        return lines
    width = mode(map(len, rows[::-1]))
    numeric = [
        [to_number(cell.strip(" \N{DEGREE SIGN}:,")) is not None for cell in row] for row in rows
    ]
    body = [i for i, row in enumerate(numeric) if len(row) == width and any(row)]
    text = [c for c in range(width) if all(rows[i][c].strip() and not numeric[i][c] for i in body)]
    if not text or len(body) < max(2, len(rows) - 10):
        return lines

    # A first line with a faulty number must not pass for a title.
    pattern, titles = (
        re.sub("[0-9]+", "0", rows[body[0]][text[0]]),
        sorted({*range(len(rows))} - {*body}),
    )
    for i in titles:
        if i > body[0] or pattern in (re.sub("[0-9]+", "0", cell) for cell in rows[i]):
            number, line = lines[i]
            raise InputError(f"{path}, line {number}: '{excerpt(line)}' is not a row of numbers.")
    for column in text:
        body = _view_lines({i: rows[i][column].strip() for i in body})
    joint = ";" if separator == ";" else "\t"
    return [
        (lines[i][0], joint.join(cell for c, cell in enumerate(rows[i]) if c not in text))
        if len(rows[i]) == width
        else lines[i]
        for i in titles + body
    ]


def _separator(line: str) -> str:
    line = re.sub('"[^"]*"', "", line)
    separator = next((each for each in "\t;," if each in line), " ")
    decimal = separator == "," and re.search(r"[^\s,] +[-+]?[0-9]+,[0-9]+( |$)", line)
    return " " if decimal else separator


def _view_lines(cells: dict[int, str]) -> list[int]:
    """The lines not called flats or darks; in their files' order, if the cells name those."""
    views = {
        i: cell for i, cell in cells.items() if role(name_words(cell)) not in ("flats", "darks")
    }
    lines = {Path(cell.replace("\\", "/")): i for i, cell in (views or cells).items()}
    found = find_series(lines)
    if len(found) == 1 and len(found[0].paths) == len(views or cells):
        return [lines[path] for path in found[0].paths]
    return list(views or cells)
