"""How a process talks to its terminal: logging, and errors as one line with an exit code."""

import io
import logging
import os
import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NoReturn

from tomosr.support.errors import InputError
from tomosr.support.files import DISK_FULL
from tomosr.support.names import printable


@contextmanager
def as_a_program() -> Iterator[None]:
    """Log to stderr, and end with a message and an exit code in place of a traceback."""
    log_to_stderr()
    signal.signal(signal.SIGTERM, _interrupt)
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.errors == "strict":
        sys.stdout.reconfigure(errors="backslashreplace")  # Windows' code pages lack most letters
    try:
        yield
    except InputError as error:
        _stop(f"Error: {error}", 2)
    except BrokenPipeError:
        sys.exit(1)
    except OSError as error:
        where = f"{error.filename}: " if error.filename else ""
        message = f"Error: {where}{error.strerror or error}."
        if error.errno in DISK_FULL:
            message += " Free some space or choose another output=; earlier results are whole."
        _stop(_with_note(message, error), 1)
    except MemoryError:
        _stop("Error: out of memory. Lower memory=, or choose a smaller grid.shape or scan.bin.", 1)
    except RuntimeError as error:
        from tomosr.operators.devices import explain_gpu_error

        if not (explanation := explain_gpu_error(error)):
            raise
        _stop(_with_note(f"Error: {explanation}", error), 1)
    except KeyboardInterrupt as interrupt:
        sys.stdout.flush()
        print(_with_note("Stopped.", interrupt), file=sys.stderr, flush=True)
        # A normal exit would wait for the threads, which may have minutes of a slab to go.
        os._exit(128 + (interrupt.args or [signal.SIGINT])[0])


def log_to_stderr() -> None:
    logger = logging.getLogger("tomosr")
    if not logger.handlers:
        logger.addHandler(_Console())
        logger.setLevel(logging.INFO)


class _Console(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        from tqdm import tqdm  # keeps clear of a progress bar

        prefix = "Warning: " if record.levelno >= logging.WARNING else ""
        tqdm.write(prefix + printable(record.getMessage()), file=sys.stderr)


def _interrupt(number: int, frame: object) -> NoReturn:
    raise KeyboardInterrupt(number)


def _with_note(message: str, error: BaseException) -> str:
    """A note says how to go on with the work that was cut short."""
    return " ".join([message, *getattr(error, "__notes__", [])[:1]])


def _stop(message: str, code: int) -> NoReturn:
    print(message, file=sys.stderr)
    sys.exit(code)
