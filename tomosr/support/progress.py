"""Progress bars, on stderr."""

import logging
import sys
import threading
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from tqdm import tqdm

log = logging.getLogger(__name__)

_stages: list[str] = []


def progress(items: Iterable[Any] | None, what: str, **options: Any) -> tqdm:
    """A bar that appears only once the work has taken a while, and stays terse in a log file."""
    interval = 0.2 if sys.stderr.isatty() else 10
    options["disable"] = options.get("disable") or bool(_stages)
    return tqdm(items, what, delay=2, leave=False, mininterval=interval, **options)


@contextmanager
def stage(what: str) -> Iterator[None]:
    """One line that names the innermost stage of a long job, in place of the bars within it."""
    quiet = not log.isEnabledFor(logging.INFO)
    line = progress(None, what, bar_format="{desc} [{elapsed}]", miniters=0, disable=quiet)
    done, began = threading.Event(), time.process_time()

    def tick() -> None:
        while not done.wait(0.5):
            line.set_description_str("".join(_stages[-1:]), refresh=False)
            line.update(0)

    _stages.append(what)
    ticker = threading.Thread(target=tick, daemon=True)
    ticker.start()
    try:
        yield
    finally:
        done.set()
        ticker.join()
        _stages.pop()
        line.clear()  # a log message may have drawn it, which `close` would not know
        line.close()
        log.debug("%s took %.1f CPU seconds.", what, time.process_time() - began)
