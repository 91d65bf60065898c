"""Benchmarks write their own tables into the manual, so that no figure is typed by hand.

A page holds the table NAME between the lines `<!-- table: NAME -->` and `<!-- end -->`.
"""

import math
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from filelock import FileLock

ROOT = Path(__file__).parents[1]
RESULTS = ROOT / "benchmarks/results"

Row = dict[str, Any]


def write_table(name: str, rows: Sequence[Row], keys: int = 1, root: Path = ROOT) -> None:
    """Put `rows` into every page that shows this table, and into results/NAME.md.

    The first `keys` cells name a row. Rows that were not run again keep their figures.
    """
    columns = list(dict.fromkeys(key for row in rows for key in row))
    fresh = [[cell(row.get(key, "")) for key in columns] for row in rows]
    place = re.compile(rf"(<!-- table: {re.escape(name)} -->\n)(.*?)(<!-- end -->)", re.DOTALL)
    copy = root / RESULTS.relative_to(ROOT) / f"{name}.md"
    copy.parent.mkdir(parents=True, exist_ok=True)
    with FileLock(copy.with_name("tables.lock")):  # benchmarks may run side by side
        texts = {page: page.read_text("utf-8") for page in pages(root)}
        shown = {page: found[2] for page, text in texts.items() if (found := place.search(text))}
        stored = next(iter(shown.values()), copy.read_text("utf-8") if copy.exists() else "")
        earlier = _cells(stored)
        kept = earlier[2:] if earlier[:1] == [columns] else []
        merged = {tuple(line[:keys]): line for line in kept + fresh}
        groups = list(dict.fromkeys(key[0] for key in merged))
        grouped = sorted(merged.values(), key=lambda line: groups.index(line[0]))
        lines = [columns, ["---"] * len(columns), *grouped]
        table = "".join(f"| {' | '.join(line)} |\n" for line in lines)
        copy.write_text(table, "utf-8")
        for page in shown:
            text = place.sub(lambda found: f"{found[1]}\n{table}\n{found[3]}", texts[page])
            page.write_text(text, "utf-8")
    print(table, flush=True)


def write_headline(
    method: str, scan: str, training: str, rival: str, ratios: Iterable[float]
) -> None:
    """One row of the README's table: a method's error over its best rival's, on a real scan."""
    row = {"Method": method, "Real scan": scan, "Trained on": training}
    row |= {"Best rival with no training": rival, "Error over the rival's": spread(ratios)}
    write_table("headline", [row], keys=2)


def pages(root: Path = ROOT) -> list[Path]:
    return [*root.glob("README.md"), *sorted(root.glob("docs/*.md"))]


def spread(values: Iterable[float], digits: int = 2) -> str:
    """The mean to so many significant `digits`, and the standard deviation to the same place."""
    values = list(values)
    mean = float(np.mean(values))
    places = _places(mean, digits + (1 <= mean < 2))
    if len(values) == 1:
        return f"{mean:.{places}f}"
    return f"{mean:.{places}f} ± {np.std(values, ddof=1):.{places}f}"


def cell(value: Any) -> str:
    if not isinstance(value, float | np.floating):
        return str(value)
    if 0 < abs(value) < 1e-3:
        return f"{value:.0e}".replace("e-0", "e-")
    return f"{value:.{_places(value, 2 if abs(value) < 10 else 3)}f}"


def _places(value: float, digits: int) -> int:
    return max(digits - 1 - math.floor(math.log10(abs(value))), 0) if value else 0


def _cells(table: str) -> list[list[str]]:
    lines = [line.strip()[1:-1] for line in table.splitlines() if line.strip()]
    return [[each.strip() for each in line.split("|")] for line in lines]
