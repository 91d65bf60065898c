"""Follow docs/tutorial.md, and put what its commands print and draw into it.

python -m scripts.tutorial
"""

import contextlib
import os
import re
import shlex
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

import tomosr
from scripts.drawing import PICTURES, ROOT, draw, shrink

PAGE = ROOT / "docs/tutorial.md"
# One command, and right after it what it prints.
STEP = re.compile(r"```sh\n(tomosr [^`]*)```\n\n```text\n([^`]*)```")
DRAWN = {"look": "look.png", "zoom": "runs/rock/zoom.png", "comparison": "runs/rock/comparison.png"}


def words(command: str) -> list[str]:
    """Those after `tomosr`, as a shell would pass them."""
    return shlex.split(command.replace("\\\n", " "), comments=True)[1:]


def printed(command: str) -> str:
    """What stays on a terminal, where a progress bar is written over."""
    path = {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    program = [sys.executable, "-u", "-m", "tomosr", *words(command)]
    text = subprocess.check_output(program, stderr=subprocess.STDOUT, env=os.environ | path)
    return "\n".join(line.rpartition("\r")[2].rstrip() for line in text.decode().split("\n"))


def draw_result() -> None:
    """A corner of the middle slice, far from the zoom."""

    def corner(name: str) -> np.ndarray:
        volume = tomosr.read_volume(name)
        depth, _, width = volume.grid.shape
        return volume.read(depth // 2, depth // 2 + 1)[0][
            width * 2 // 16 : width * 6 // 16, width * 9 // 16 : width * 13 // 16
        ]

    names = "plain.tif", "sharp.tif", "error.tif", "truth.h5"
    panels = {name: corner(name) for name in names}
    draw("tutorial-result", panels, {"error.tif": (0, panels["error.tif"].max())})


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        text = STEP.sub(
            lambda step: f"```sh\n{step[1]}```\n\n```text\n{printed(step[1])}```",
            PAGE.read_text("utf-8"),
        )
        for name, file in DRAWN.items():
            (PICTURES / f"tutorial-{name}.png").write_bytes(shrink(Path(file)))
        draw_result()
    PAGE.write_text(text, "utf-8")
