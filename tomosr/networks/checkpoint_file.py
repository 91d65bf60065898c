"""Reading a checkpoint's contents, without unpickling anything in it."""

from pathlib import Path
from typing import Any

import torch

from tomosr.compat import migrate_checkpoint
from tomosr.io.versions import check_version, stamp
from tomosr.support.errors import InputError


def read_checkpoint_file(path: str | Path, map_location: Any = "cpu") -> dict[str, Any]:
    """Return the contents of a checkpoint or a run's model.ckpt, in the newest format version."""
    path = Path(path).expanduser()
    if (path / "model.ckpt").is_file():
        path = path / "model.ckpt"
    cure = "Give the model.ckpt that `tomosr train` wrote."
    if not path.is_file():
        raise InputError(f"There is no checkpoint at {path}. {cure}")
    try:
        stored = torch.load(path, map_location=map_location, weights_only=True)
    except PermissionError:
        raise
    except Exception as error:  # torch raises many kinds for a file that is not its own
        raise InputError(f"{path} is damaged, or is not a tomosr checkpoint. {cure}") from error
    if not isinstance(stored, dict) or stored.get("format") != stamp("checkpoint")["format"]:
        raise InputError(f"{path} is not a tomosr checkpoint. {cure}")
    check_version("checkpoint", stored, path)
    try:
        migrate_checkpoint(stored)
    except (AttributeError, KeyError, TypeError) as error:
        raise damaged(path) from error
    return stored


def damaged(path: Any) -> InputError:
    return InputError(
        f"{path} is damaged: its weights and settings do not match. Train the model again."
    )
