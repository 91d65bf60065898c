"""How often a spoiled scan comes out right or is warned of, and a sound one is doubted."""

import logging
import os
import tempfile
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.common import DISCS, chosen, cpu_timed, cylinder, disc, real_data
from benchmarks.datasets.spoiled import FAULTS, KINDS, Files, outcome, simulated
from benchmarks.tables import write_table
from tomosr import Scan, read_scan
from tomosr.pipeline.read import open_scan

SIMULATED_A_FAULT, SOUND_A_KIND = 10, 30


def real_scans() -> dict[str, dict[str, Any]]:
    """The description of each, with no more keys than its owner would give."""
    data = real_data()
    return {
        "tooth": {"projections": data / "parallel_tooth/tooth.h5", "pixel": 1},
        "cylinder": cylinder() | {"white": "auto"},
        "head": {"projections": data / "cone_head"},
        "powder, low dose": {"projections": data / "fan_dose_pair/low"},
        "powder, high dose": {"projections": data / "fan_dose_pair/high"},
    } | {f"disc {name}": disc(name) for name in DISCS}


def real() -> list[dict[str, Any]]:
    rows = []
    for name, keys in real_scans().items():
        path = keys.pop("projections")
        unchecked, _ = cpu_timed(lambda: open_scan(path, keys | {"check": "off"}))  # noqa: B023
        seconds, reading = cpu_timed(lambda: open_scan(path, keys))  # noqa: B023
        findings = reading.findings
        row = {"Real scan": name, "Misfit, %": 100 * (findings.misfit or 0)}
        rows.append(row | {"Doubts": len(findings.doubts), "CPU seconds": seconds - unchecked})
    return rows


def faults() -> list[dict[str, Any]]:
    """Each fault on random simulations of every kind, and on five real scans."""
    names = ("tooth", "cylinder", "head", "powder, low dose", "disc ta")
    measured = {name: _smaller(real_scans()[name]) for name in names}
    rows, total = [], Counter[str]()
    for number, (fault, spoil) in enumerate(FAULTS.items()):
        rng, counts = np.random.default_rng([1, number]), Counter[str]()
        kinds = [KINDS[i % len(KINDS)] for i in range(SIMULATED_A_FAULT)]
        for name, scan in [(kind, simulated(rng, kind)) for kind in kinds] + [*measured.items()]:
            counts[result := _outcome(scan, spoil(Files.of(scan), rng))] += 1
            if result == "wrong":
                print(f"Wrong with no warning: {fault}, {name}, {_describe(scan)}", flush=True)
        rows.append(_row("Fault", fault, counts))
        total += counts
    return [*rows, _row("Fault", "all", total)]


def sound() -> list[dict[str, Any]]:
    rows, total = [], Counter[str]()
    for number, kind in enumerate(KINDS):
        rng = np.random.default_rng([2, number])
        scans = (simulated(rng, kind) for _ in range(SOUND_A_KIND))
        counts = Counter(_outcome(scan, Files.of(scan)) for scan in scans)
        rows.append(_row("Sound scans", kind, counts))
        total += counts
    return [*rows, _row("Sound scans", "all", total)]


def _smaller(keys: dict[str, Any]) -> Scan:
    """A real scan with at most 360 views of about 500 columns, and its middle rows."""
    scan = read_scan(keys.pop("projections"), **keys)
    count, height, width = scan.geometry.shape
    rows = slice(max(height // 2 - 32, 0), height // 2 + 32)
    return scan.select(slice(None, None, -(-count // 360)), rows).binned(width // 600 + 1).loaded()


def _outcome(scan: Scan, files: Files) -> str:
    with tempfile.TemporaryDirectory() as folder:
        return outcome(scan, files, Path(folder))


def _describe(scan: Scan) -> str:
    geometry = scan.geometry
    return f"{geometry.beam}, {geometry.shape}, {np.ptp(geometry.angles):.0f} degrees"


def _row(title: str, name: str, counts: Counter[str]) -> dict[str, Any]:
    cells = {each.capitalize(): counts[each] for each in ("right", "warned", "wrong")}
    return {title: name, "Scans": counts.total()} | cells


def main(words: list[str]) -> None:
    os.environ["TOMOSR_CACHE"] = "off"
    logging.getLogger("tomosr").setLevel(logging.ERROR)
    parts = {"real": real, "sound": sound, "faults": faults}
    for name in chosen(words, parts):
        write_table(f"checks-{name}", parts[name]())
