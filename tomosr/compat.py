"""Everything that keeps the checkpoints, runs and class names of earlier releases working.

A change to the checkpoint format raises its version in `io/versions.py`, and adds a migration here.
This module imports nothing of tomosr, so that every layer may use it.
"""

import math
from collections.abc import Callable, Set
from typing import Any

Checkpoint = dict[str, Any]

# Earlier names of the classes in `tomosr.data`, and their present ones.
RENAMED_DATAMODULES = {
    "SlabDataModule": "ROIDataModule",
    "VoxelDataModule": "NNFDKDataModule",
    "PatchDataModule": "UDNNDataModule",
}

# Modules of `tomosr.data` and of `tomosr.simulate` that the first release's `_target_` strings
# name, and where their classes are now.
MOVED_DATA_MODULES = dict.fromkeys(
    ("slab", "voxel", "patch", "postprocess", "noise2inverse", "trajectory"), "tomosr.data"
)
MOVED_PHANTOM_MODULES = {
    name: f"tomosr.simulate.phantoms.{name}"
    for name in ("defrise", "foam", "fourshape", "head", "noisy_foam", "pin", "rings", "thin_foam")
}

# Keys whose defaults have changed since the first release.
_CHANGED_DEFAULTS = {"model.lr", "data.slab"}

# `recon.*` keys that the first release lacked, at the values that reconstruct as it did.
_FIRST_RECON_KEYS: dict[str, dict[str, Any]] = {
    "fdk": {"engine": "direct"},
    "sirt": {"engine": "direct"},
    "cgls": {"engine": "direct", "soften": False},
    "art": {"soften": False},
    "dart": {"outline": False},
}


def migrate_checkpoint(checkpoint: Checkpoint) -> None:
    """Bring a checkpoint up to the newest format version, in place."""
    while migration := _MIGRATIONS.get(checkpoint.get("format_version", 0)):
        migration(checkpoint)
        checkpoint["format_version"] += 1


def _from_version_1(checkpoint: Checkpoint) -> None:
    """The first two releases both wrote version 1. The first one's files lack some entries."""
    facts = checkpoint["facts"]
    recon = facts.get("recon", {"name": "fdk"})
    facts["recon"] = _FIRST_RECON_KEYS.get(recon["name"], {}) | recon
    if checkpoint["method"] == "roi" and not facts.get("codebook"):
        facts["grey_range_of_middle_slice"] = True
        if "training" in checkpoint:  # it validated on other voxels, so its best loss is void
            checkpoint["training"] |= {"val_loss": math.inf, "validations_since_best": 0}


_MIGRATIONS: dict[int, Callable[[Checkpoint], None]] = {1: _from_version_1}


def keep_earlier_defaults(before: dict[str, Any], config: dict[str, Any], typed: Set[str]) -> None:
    """Give a resumed run's `config` the defaults that it was begun with, unless keys are `typed`.

    This is no migration, as such a run keeps them in the newer checkpoints that it writes.
    """
    for group, key in (each.split(".") for each in _CHANGED_DEFAULTS - typed):
        earlier = before.get(group, {})
        if key in earlier and earlier.get("name") == config[group].get("name"):
            config[group][key] = earlier[key]


def current_class_name(name: str) -> str:
    """Return what a class that a stored config names is called now."""
    return RENAMED_DATAMODULES.get(name, name)
