"""The `tomosr` command: choose a subcommand, and turn what users can mend into one line."""

import io
import logging
import os
import signal
import sys
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import NoReturn

import tomosr
from tomosr.support.errors import InputError, suggestion
from tomosr.support.files import DISK_FULL

COMMANDS = {
    "inspect": "show what was read from a scan: input=SCAN",
    "reconstruct": "reconstruct with no training: input=SCAN output=FILE recon=fdk",
    "train": "train a model, on a simulation unless given scans: experiment=roi output=DIR",
    "predict": "apply a trained model: checkpoint=FILE input=SCAN output=FILE",
    "simulate": "scan a phantom: phantom=foam output=DIR",
    "evaluate": "score a volume: input=VOLUME reference=VOLUME",
    "compare": "rank the training runs under a folder: DIR",
    "check": "show versions, and check this machine and its GPUs",
}


def main(arguments: Sequence[str] | None = None) -> None:
    arguments = sys.argv[1:] if arguments is None else arguments
    with as_a_program(), _with_other_ranks(arguments):
        run(arguments)


def _with_other_ranks(arguments: Sequence[str]) -> AbstractContextManager[None]:
    """Ties this process to the others that torchrun or srun started for the same job."""
    is_shared = arguments and arguments[0] in ("train", "predict", "reconstruct")
    if is_shared and {"RANK", "SLURM_PROCID"} & os.environ.keys():  # or torch need not load yet
        from tomosr.cli.distributed.lifeline import lifeline
        from tomosr.cli.distributed.ranks import find_process_group

        if (group := find_process_group()).world_size > 1:
            return lifeline(group)
    return nullcontext()


def run(arguments: Sequence[str]) -> None:
    """Run a command in this process.

    Args:
        arguments: What would follow `tomosr` on the command line, one word each.

    Raises:
        InputError: For bad input, with the message that the command would print.

    Examples:
        >>> import tomosr
        >>> tomosr.run(["simulate", "phantom=rings", "output=rings"])  # doctest: +ELLIPSIS
        rings...scan.h5: ...
    """
    command, *rest = arguments or ["--help"]
    if command in ("-h", "--help", "help"):
        print(f"usage: tomosr COMMAND key=value ...\n\n{tomosr.__doc__}\n")
        print("\n".join(f"  {name:<12} {summary}" for name, summary in COMMANDS.items()))
        print("\n`tomosr COMMAND --help` lists a command's keys.")
    elif command == "--version":
        print(f"tomosr {tomosr.__version__}")
    elif command not in COMMANDS:
        raise InputError(f"There is no command {command}. {suggestion(command, COMMANDS)}")
    else:
        from tomosr.cli.hydra.launch import launch

        launch(command, rest)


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
        full = error.errno in DISK_FULL
        cure = " Free some space or choose another output=; earlier results are whole." * full
        _stop(_with_note(f"Error: {where}{error.strerror or error}.{cure}", error), 1)
    except MemoryError:
        _stop("Error: out of memory. Lower memory=, or choose a smaller grid.shape or scan.bin.", 1)
    except RuntimeError as error:
        from tomosr.operators.devices import explain_gpu_error

        if not (message := explain_gpu_error(error)):
            raise
        _stop(_with_note(f"Error: {message}", error), 1)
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
        tqdm.write(prefix + record.getMessage(), file=sys.stderr)


def _interrupt(number: int, frame: object) -> NoReturn:
    raise KeyboardInterrupt(number)


def _with_note(message: str, error: BaseException) -> str:
    """A note says how to go on with the work that was cut short."""
    return " ".join([message, *getattr(error, "__notes__", [])[:1]])


def _stop(message: str, code: int) -> NoReturn:
    print(message, file=sys.stderr)
    sys.exit(code)
