"""The `tomosr` command: choose a subcommand and run it."""

import os
import sys
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext

import tomosr
from tomosr.cli.commands import COMMANDS
from tomosr.cli.console import as_a_program
from tomosr.support.errors import InputError, suggestion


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
