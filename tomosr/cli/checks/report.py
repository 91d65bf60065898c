"""The table that `tomosr check` prints, a row at a time so that a crash leaves the rest."""

import time
import traceback
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch

from tomosr.operators.devices import first_line

TOLERANCE = 0.03
_PACKAGE = Path(__file__).parents[2]


@dataclass(frozen=True)
class Outcome:
    """A result on the host, and the seconds that it took. Or the error that came in its place."""

    value: Any = None
    seconds: float | None = None
    error: str | None = None


def timed(work: Callable[[], Any], warm_up: bool = False) -> Outcome:
    try:
        if warm_up:  # so that compiling is not timed
            work()
        start = time.perf_counter()
        value = work()
        value = value.cpu() if isinstance(value, torch.Tensor) else value  # waits for the GPU
        return Outcome(value, time.perf_counter() - start)
    except Exception as error:  # the remaining checks are still worth reporting
        frames = traceback.extract_tb(error.__traceback__)
        ours = [each for each in frames if Path(each.filename).is_relative_to(_PACKAGE)][-1]
        place = f"{Path(ours.filename).relative_to(_PACKAGE).as_posix()}:{ours.lineno}"
        return Outcome(error=f"{type(error).__name__} at {place}: {first_line(error)}")


class Report:
    def __init__(self) -> None:
        self.failures = 0

    def section(self, title: str, *timed_columns: str) -> None:
        times = "".join(f"{f'{name} s':>9}" for name in timed_columns)
        print(f"\n{title:<38}{'differs':>9}{'limit':>7}{times}", flush=True)

    def row(self, name: str, found: Outcome, expected: Outcome, limit: float = TOLERANCE) -> None:
        """The difference is relative, in the L2 norm."""
        if error := found.error or expected.error:
            self.failures += 1
            print(f"  {name:<36}FAILED: {error}", flush=True)
            return
        ours, theirs = (torch.as_tensor(each.value) for each in (found, expected))
        difference = float((ours - theirs).norm() / theirs.norm())
        is_good = difference < limit  # NaN is not
        self.failures += not is_good
        seconds = (each.seconds for each in (found, expected))
        times = "".join(f"{each:9.3f}" for each in seconds if each is not None)
        verdict = "ok" if is_good else "FAILED"
        print(f"  {name:<36}{difference:9.2%}{limit:7.0%}{times}  {verdict}", flush=True)
