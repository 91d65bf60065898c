"""Saving a trained model, and rebuilding it from the file alone."""

import io
from pathlib import Path
from typing import Any

import torch

from tomosr.io.versions import check_version, stamp
from tomosr.support.errors import InputError
from tomosr.support.files import replacing
from tomosr.support.names import look_up
from tomosr.training.module import Method

METHODS = {
    "roi": "tomosr.methods.roi.module:ROIModule",
    "nnfdk": "tomosr.methods.nnfdk.module:NNFDKModule",
    "postprocess": "tomosr.methods.postprocess.module:PostprocessModule",
    "noise2inverse": "tomosr.methods.noise2inverse.module:Noise2InverseModule",
    "udnn": "tomosr.methods.udnn.module:UDNNModule",
    "trajectory": "tomosr.methods.trajectory.module:TrajectoryModule",
}


def load(path: str | Path) -> Method:
    """The trained model in a checkpoint, on the CPU and ready for `predict`."""
    stored = read_checkpoint(path)
    try:
        model = look_up("method", stored["method"], METHODS)(**stored["hyper_parameters"])
        model.on_load_checkpoint(stored)
        model.load_state_dict(stored["state_dict"])
    except InputError as error:
        raise InputError(f"{path} cannot be rebuilt here: {error}") from error
    except (KeyError, TypeError, RuntimeError) as error:
        raise InputError(
            f"{path} is damaged: its weights and settings do not match. Train the model again."
        ) from error
    return model.eval()


def save(model: Method, path: Path) -> None:
    stored: dict[str, Any] = {"state_dict": {k: v.cpu() for k, v in model.state_dict().items()}}
    model.on_save_checkpoint(stored)
    write_checkpoint(stored, path)


def read_checkpoint(path: str | Path) -> dict[str, Any]:
    path = Path(path).expanduser()
    if (path / "model.ckpt").is_file():
        path = path / "model.ckpt"
    cure = "Give the model.ckpt that `tomosr train` wrote."
    if not path.is_file():
        raise InputError(f"There is no checkpoint at {path}. {cure}")
    try:
        stored = torch.load(path, map_location="cpu", weights_only=True)
    except PermissionError:
        raise
    except Exception as error:  # torch raises many kinds for a file that is not its own
        raise InputError(f"{path} is damaged, or is not a tomosr checkpoint. {cure}") from error
    if not isinstance(stored, dict) or stored.get("format") != stamp("checkpoint")["format"]:
        raise InputError(f"{path} is not a tomosr checkpoint. {cure}")
    check_version("checkpoint", stored, path)
    return stored


def write_checkpoint(stored: dict[str, Any], path: Path) -> None:
    buffer = io.BytesIO()  # torch's own writer reports a full disk as an obscure RuntimeError
    torch.save(stored, buffer)
    with replacing(path) as temporary:
        temporary.write_bytes(buffer.getbuffer())
