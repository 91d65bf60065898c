"""`recon.weights`: those that ship in the package, a safetensors file, or a training run's."""

from pathlib import Path

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save
from torch import Tensor

from tomosr.io.versions import check_version, stamp
from tomosr.networks.checkpoint_file import read_checkpoint_file
from tomosr.networks.prior import Prior
from tomosr.support.errors import InputError
from tomosr.support.files import replacing

# A release may add weights under a new name. It never changes those of an earlier one.
SHIPPED = {"v1": Path(__file__).with_name("shipped") / "v1.safetensors"}
SHIPPED["pretrained"] = SHIPPED["v1"]  # the newest

_CURE = f"Give {' or '.join(SHIPPED)}, or the folder of a run of `tomosr train experiment=prior`."


def load_prior(source: str | Path) -> Prior:
    """Return the network with these weights, on the CPU."""
    path = SHIPPED.get(str(source)) or Path(source).expanduser()
    if not path.exists():
        raise InputError(f"recon.weights={source} does not exist. {_CURE}")
    weights = _of_safetensors(path) if path.suffix == ".safetensors" else _of_checkpoint(path)
    try:
        with torch.device("meta"):  # which leaves torch's random numbers alone
            prior = Prior(len(weights["first.layer.weight"]))
        prior.load_state_dict({key: each.float() for key, each in weights.items()}, assign=True)
    except (KeyError, RuntimeError) as error:
        raise InputError(f"{path} is damaged: its weights do not fit. {_CURE}") from error
    if not all(each.isfinite().all() for each in prior.parameters()):
        raise InputError(f"{path} is damaged: its weights hold NaN or infinity. {_CURE}")
    return prior.eval()


def save_prior(prior: Prior, path: Path) -> None:
    """Write the weights in half precision, which is more than bfloat16 computes with."""
    weights = {key: each.detach().cpu().half() for key, each in prior.state_dict().items()}
    with replacing(path) as temporary:
        temporary.write_bytes(save(weights, {k: str(v) for k, v in stamp("prior").items()}))


def _of_safetensors(path: Path) -> dict[str, Tensor]:
    try:
        with safe_open(path, "pt") as file:
            notes, names = file.metadata() or {}, file.keys()
            weights = {name: file.get_tensor(name) for name in names}
    except SafetensorError as error:
        raise InputError(f"{path} is damaged, or is not a safetensors file. {_CURE}") from error
    version = notes.get("format_version", "")
    check_version(
        "prior", notes | {"format_version": int(version) if version.isdecimal() else version}, path
    )
    return weights


def _of_checkpoint(path: Path) -> dict[str, Tensor]:
    stored = read_checkpoint_file(path)
    if stored.get("method") != "prior":
        raise InputError(f"{path} holds a {stored.get('method')} model. {_CURE}")
    weights = stored.get("state_dict", {})
    return {key.removeprefix("network."): each for key, each in weights.items()}
