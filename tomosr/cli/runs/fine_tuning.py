"""`init=RUN`: the keys that a fine-tuning run takes from the run it starts from."""

from pathlib import Path

from tomosr.cli.hydra.config import Config, chosen_groups, typed_keys
from tomosr.support.errors import InputError
from tomosr.training.checkpoint import read_checkpoint

_OF_THE_SAMPLE = {"_target_", "overview", "zooms", "register", "scans", "targets", "num_workers"}


def inherit_settings(config: Config) -> None:
    """Replace the `model`, `data` and `recon` defaults by that run's keys. Typed keys stay."""
    init, typed = Path(config["init"]), typed_keys()
    stored = read_checkpoint(init)
    if Path(config["output"]).resolve() in (init.resolve(), init.resolve().parent):
        raise InputError(f"output= would replace init={init}. Choose another folder.")
    if stored.get("method") != config["method"]:
        raise InputError(
            f"init={init} holds a {stored.get('method')} model, but this is a {config['method']} "
            f"run. Add experiment={stored.get('method')}."
        )
    model = dict(stored["hyper_parameters"])
    left_out = _OF_THE_SAMPLE | ({"every"} if config["data"].get("targets") else set())
    data = {k: v for k, v in stored["config"].get("data", {}).items() if k not in left_out}
    earlier = {"model": {"name": model.pop("network")} | model, "recon": stored["facts"]["recon"]}
    for group, keys in (earlier | {"data": config["data"] | data}).items():
        if group in chosen_groups() and group not in typed:
            own = {key: value for key, value in config[group].items() if f"{group}.{key}" in typed}
            config[group] = keys | own
