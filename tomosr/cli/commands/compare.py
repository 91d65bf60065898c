"""`tomosr compare`: the runs under a folder, best first, with the keys that differ."""

import json
import logging
import math
from pathlib import Path
from typing import Any

from tomosr.cli.hydra.config import Config, result_affecting_keys
from tomosr.cli.outputs import table, to_json
from tomosr.support.errors import InputError, check_choice

log = logging.getLogger(__name__)

# Each score times its sign is better when lower.
SIGNS = {"val_mse_ratio": 1, "mse_ratio": 1, "mse": 1, "psnr": -1, "ssim": -1}


def compare(config: Config) -> None:
    root, by = Path(config["input"]), config["by"]
    check_choice("by", by, SIGNS)
    folders = {path.parent for name in ("metrics.json", "model.ckpt") for path in root.rglob(name)}
    runs = [run for folder in sorted(folders) if (run := _read_run(folder, root))]
    if not runs:
        raise InputError(
            f"There is no finished run under {root}. Give the output= of `tomosr train`."
        )
    runs.sort(key=lambda run: math.inf if run[0][by] is None else SIGNS[by] * run[0][by])
    differing = _differing([keys for _, keys in runs])
    rows = [scores | {key: keys[key] for key in differing if key in keys} for scores, keys in runs]
    print(to_json(rows) if config["json"] else table(rows))


def _read_run(folder: Path, root: Path) -> tuple[dict[str, Any], Config] | None:
    try:
        metrics = json.loads((folder / "metrics.json").read_text(encoding="utf-8"))
        scores = {
            "run": folder.name if folder == root else str(folder.relative_to(root)),
            "val_mse_ratio": metrics["training"]["val_mse_ratio"],
            "mse_ratio": metrics["mse_ratio"],
            **{name: metrics["scores"]["learned"][name] for name in ("mse", "psnr", "ssim")},
            "steps": metrics["training"]["steps"],
        }
        for doubt in metrics.get("doubts", []):
            log.warning("The scores of %s may mislead. %s", scores["run"], doubt)
        return scores, result_affecting_keys(metrics["config"])
    except (OSError, ValueError, KeyError, TypeError):
        if (folder / "model.ckpt").exists():
            log.warning("%s is left out: it is unfinished, or its metrics.json is damaged.", folder)
        return None


def _differing(configs: list[Config]) -> list[str]:
    """The keys whose values differ between runs, among those whose method and model have them."""
    keys = dict.fromkeys(key for each in configs for key in each if not key.endswith("_target_"))
    kinds = [(each.get("method"), each.get("model.name")) for each in configs]

    def differs(key: str) -> bool:
        having = {kind for kind, each in zip(kinds, configs, strict=True) if key in each}
        alike = [each for kind, each in zip(kinds, configs, strict=True) if kind in having]
        return len({json.dumps(each.get(key)) for each in alike}) > 1

    return list(filter(differs, keys))
