"""What the benchmarks share: timing, real data, training a row and writing a table."""

import os
import sys
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

RESULTS = Path(__file__).parent / "results"


def real_data() -> Path:
    if not os.environ.get("TOMOSR_DATA"):
        sys.exit("Set TOMOSR_DATA to the folder of real scans; see docs/development.md.")
    return Path(os.environ["TOMOSR_DATA"]).resolve()


def timed(
    work: Callable[[], Any], repeats: int = 3, clock: Callable[[], float] = time.perf_counter
) -> tuple[float, Any]:
    """The least time that `work` took, and its last result."""
    times = []
    for _ in range(repeats):
        began = clock()
        result = work()
        times.append(clock() - began)
    return min(times), result


def train(name: str, *overrides: str) -> Path:
    """Run `tomosr train` in this process, and return the run's folder."""
    from tomosr.cli.main import run

    folder = RESULTS / name
    run(["train", *overrides, f"output={folder}", "overwrite=true"])
    return folder


def write_table(name: str, rows: Sequence[dict[str, Any]]) -> None:
    """Print the rows as a Markdown table, and keep it as results/<name>.md."""
    columns = list(dict.fromkeys(key for row in rows for key in row))
    lines = [columns, ["---"] * len(columns)]
    lines += [[_cell(row.get(key, "")) for key in columns] for row in rows]
    text = "".join(f"| {' | '.join(line)} |\n" for line in lines)
    RESULTS.mkdir(exist_ok=True)
    (RESULTS / f"{name}.md").write_text(text)
    print(text, flush=True)


def _cell(value: Any) -> str:
    return f"{value:.4g}" if isinstance(value, float) else str(value)
