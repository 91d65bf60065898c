"""Reading and writing checkpoints, and rebuilding a model from the file alone."""

import io
from dataclasses import asdict
from pathlib import Path
from typing import Any

import torch
from pytorch_lightning.plugins.io import CheckpointIO

from tomosr.io.versions import stamp
from tomosr.networks.checkpoint_file import damaged, read_checkpoint_file
from tomosr.recon.learned.weights import SHIPPED, load_prior
from tomosr.support.errors import InputError
from tomosr.support.files import replacing
from tomosr.support.names import look_up
from tomosr.training.info import DataInfo

BUILT_IN = {
    "roi": "tomosr.methods.roi.module:ROIModule",
    "nnfdk": "tomosr.methods.nnfdk.module:NNFDKModule",
    "postprocess": "tomosr.methods.postprocess.module:PostprocessModule",
    "noise2inverse": "tomosr.methods.noise2inverse.module:Noise2InverseModule",
    "udnn": "tomosr.methods.udnn.module:UDNNModule",
    "trajectory": "tomosr.methods.trajectory.module:TrajectoryModule",
    "prior": "tomosr.methods.prior.module:PriorModule",
}


def find_method(name: str) -> Any:
    """A built-in method's module class, or one that a package lists under `tomosr.methods`."""
    return look_up("method", name, BUILT_IN, plugins="tomosr.methods")


def load(path: str | Path) -> Any:
    """Open a trained model. Nothing in the file is unpickled or run.

    Args:
        path: A checkpoint, or the folder of a run.

    Returns:
        Its method's LightningModule, on the CPU: ready for `predict`, or for a Trainer.

    Examples:
        >>> import tomosr
        >>> keys = ["phantom.size=32", "phantom.zoom=2"]
        >>> tomosr.run(["train", *keys, "trainer.max_steps=2", "output=run"])  # doctest: +ELLIPSIS
        <BLANKLINE>
        Scored on ...
        >>> tomosr.load("run").name
        'roi'
    """
    return restore(read_checkpoint(path), path).eval()


def restore(
    stored: dict[str, Any], path: Any, kind: Any = None, strict: bool = True, **changes: Any
) -> Any:
    """The model of a checkpoint, as a `kind` if given. `changes` replace its `model.*` keys.

    Only the file's own faults are called damage: an error in a user's network stays as it is.
    """
    try:
        method, settings = stored["method"], stored["hyper_parameters"] | changes
        network, weights = settings["network"], dict(stored["state_dict"])
        kind = kind or find_method(method)
        if kind.name == method:
            kind.info_type.from_dict(stored["facts"])
    except InputError as error:
        raise InputError(f"{path} cannot be rebuilt here: {error}") from error
    except (KeyError, TypeError, ValueError) as error:
        raise damaged(path) from error
    if kind.name != method or getattr(kind, "only_network", network) != network:
        raise InputError(
            f"{path} holds a {method} model with the {network} network, not a {kind.__name__}. "
            "Open it with tomosr.load."
        )
    try:
        model = kind(**settings)
        model.on_load_checkpoint({"config": {}} | stored)
    except InputError as error:
        raise InputError(f"{path} cannot be rebuilt here: {error}") from error
    try:
        model.load_state_dict(weights, strict)
    except RuntimeError as error:
        own = stored["hyper_parameters"]
        if changed := [
            f"model.{key}={own.get(key)}" for key in settings if settings[key] != own.get(key)
        ]:
            raise InputError(
                f"The weights in {path} do not fit these model.* keys. "
                f"It was trained with {', '.join(changed)}."
            ) from error
        if not all(
            type(each).__module__.startswith(("tomosr", "torch")) for each in model.modules()
        ):
            raise InputError(
                f"The weights in {path} do not fit the {network} network as it is installed. "
                "Install the version that it was trained with."
            ) from error
        raise damaged(path) from error
    return model


def read_checkpoint(path: str | Path, map_location: Any = "cpu") -> dict[str, Any]:
    """Return a checkpoint's contents. The name of shipped weights stands for their model."""
    if str(path) not in SHIPPED or Path(path).exists():
        return read_checkpoint_file(path, map_location)
    prior = load_prior(path).to(map_location)
    return stamp("checkpoint") | {
        "method": "prior",
        "hyper_parameters": {"network": "prior", "width": prior.last.in_channels},
        "facts": asdict(DataInfo(data_range=1.0)),
        "config": {},
        "state_dict": prior.state_dict(prefix="network."),
    }


class SafeCheckpointIO(CheckpointIO):
    """Lightning's checkpoints under our rules: renamed into place, and never unpickled."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, *_: Any, **__: Any) -> None:
        weights = {key: each.cpu() for key, each in checkpoint["state_dict"].items()}
        buffer = io.BytesIO()  # torch's own writer reports a full disk as an obscure RuntimeError
        torch.save(checkpoint | {"state_dict": weights}, buffer)
        with replacing(Path(path)) as temporary:
            temporary.write_bytes(buffer.getbuffer())

    def load_checkpoint(self, path: Any, *_: Any, **__: Any) -> dict[str, Any]:
        return read_checkpoint(path)

    def remove_checkpoint(self, path: Any) -> None:
        Path(path).unlink(missing_ok=True)
