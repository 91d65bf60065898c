"""Text and numbers as Windows, spreadsheets and other locales save them."""

import codecs
import re
from pathlib import Path

from tomosr.io import limits
from tomosr.io.paths import exists, missing
from tomosr.support.errors import InputError
from tomosr.support.memory import size_text

# Millimetres in each metric unit, with both the micro sign and the Greek mu.
MILLIMETRES = {"m": 1e3, "cm": 10, "mm": 1, "um": 1e-3, "µm": 1e-3, "μm": 1e-3, "nm": 1e-6}

_SPELLED = {"": "m", "centi": "cm", "milli": "mm", "micro": "um", "nano": "nm"}
_OTHER_UNITS = {"micron": 1e-3, "å": 1e-7, "angstrom": 1e-7, "in": 25.4, "inch": 25.4}
_NUMBER = re.compile(r"[+-]?([0-9]+([.,][0-9]*)?|[.,][0-9]+)([eE][+-]?[0-9]+)?")
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: Path, limit: int = limits.HEADER_BYTES) -> str:
    """The file's text, whatever its encoding, with plain line ends and spaces."""
    if not exists(path):
        raise missing(path)
    if not path.is_file():
        raise InputError(f"{path} is not a text file.")
    try:
        with path.open("rb") as file:
            content = file.read(limit + 1)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    if len(content) > limit:
        raise InputError(f"{path} is over the limit of {size_text(limit)} for such a file.")
    text = re.sub("\r+\n|\r", "\n", decode(content))
    return text.replace("\ufeff", "").replace("\xa0", " ").rstrip("\x1a\0")


def decode(content: bytes) -> str:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return content.decode(encoding, errors="replace")
    start = content[:400]
    for zeros, encoding in ((start[1::2], "utf-16-le"), (start[::2], "utf-16-be")):
        if zeros.count(0) > len(zeros) / 2:  # UTF-16 without its mark
            return content.decode(encoding, errors="replace")
    try:
        return content.decode()
    except UnicodeDecodeError:
        return content.decode("cp1252", errors="replace")


def to_number(text: str) -> float | None:
    """The number that `text` spells with a decimal point or comma, if it does."""
    text = text.strip().strip("\"'").strip().replace("\N{MINUS SIGN}", "-")
    if not _NUMBER.fullmatch(text):
        return None
    number = float(text.replace(",", "."))
    if abs(number) < limits.SMALLEST_NUMBER:  # rounding's residue, which would overflow a quotient
        return 0.0
    return number if abs(number) <= limits.LARGEST_NUMBER else None


def to_numbers(text: str) -> list[float] | None:
    """The numbers that `text` lists with spaces between them, if it holds nothing else."""
    numbers = [to_number(word) for word in text.split()]
    return None if None in numbers else [number for number in numbers if number is not None]


def millimetres_in(unit: str) -> float | None:
    """The length of a unit as programs spell it, such as `microns`; None if it is no length."""
    unit = unit.strip().lower().replace("\\u00b5", "u").replace("inches", "inch")
    unit = unit.removesuffix("s").replace("metre", "meter") if len(unit) > 3 else unit
    if unit.endswith("meter"):
        unit = _SPELLED.get(unit.removesuffix("meter"), "")
    return (MILLIMETRES | _OTHER_UNITS).get(unit)


def excerpt(value: object) -> str:
    """Enough of a bad value to recognise it in a message."""
    text = " ".join(str(value).split())
    return text if len(text) <= 60 else text[:57] + "..."
