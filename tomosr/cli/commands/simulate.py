"""`tomosr simulate`: scans of a phantom, and its true volume."""

from pathlib import Path

from tomosr.cli.hydra.config import Config, build
from tomosr.cli.outputs import announce, claim
from tomosr.io.scans.scan_file import write_scan
from tomosr.io.volumes.write import write_volume
from tomosr.simulate.detector import is_replaceable
from tomosr.support.errors import InputError
from tomosr.support.locks import locked


def simulate(config: Config) -> None:
    folder = Path(config["output"])
    if config["seed"] is not None:
        config["phantom"]["seed"] = config["seed"]
    with locked(folder / "simulate", folder):
        _simulate_into(folder, config)


def _simulate_into(folder: Path, config: Config) -> None:
    claim(folder / "truth.h5", config)
    simulation = build("phantom", config["phantom"]).simulate()
    paths = {name: folder / f"{name}.h5" for name in (*simulation.scans, *simulation.volumes)}
    for path in paths.values():
        claim(path, config)
    for name in simulation.counted:
        claim(folder / name, config)
        if not is_replaceable(folder / name):
            raise InputError(f"{folder / name} holds other files. Choose another output=.")
    for name, counted in simulation.counted.items():
        counted.write(folder / name)
        print(
            "{}: {} views of {} x {} pixels".format(
                folder / name / "scan.yaml", *counted.geometry.shape
            )
        )
    for name, scan in simulation.scans.items():
        write_scan(paths[name], scan, config)
        print("{}: {} views of {} x {} pixels".format(paths[name], *scan.geometry.shape))
    for name, volume in simulation.volumes.items():
        write_volume(paths[name], volume, config)
        announce(paths[name], volume.grid, volume.report)
