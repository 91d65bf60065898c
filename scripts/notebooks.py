"""Run the notebooks, and keep their outputs in them: `python -m scripts.notebooks [FILE ...]`."""

import base64
import io
import os
import sys
import tempfile
from pathlib import Path

import nbformat
from nbclient import NotebookClient

from scripts.drawing import ROOT, shrink


def refresh(path: Path) -> None:
    notebook = nbformat.read(path, as_version=4)
    with tempfile.TemporaryDirectory() as folder:
        options = {"timeout": None, "record_timing": False, "coalesce_streams": True}
        NotebookClient(notebook, resources={"metadata": {"path": folder}}, **options).execute()
    for cell in (each for each in notebook.cells if each.cell_type == "code"):
        # Progress bars go to stderr.
        cell.outputs = [each for each in cell.outputs if each.get("name") != "stderr"]
        for data in (each.get("data", {}) for each in cell.outputs):
            if "image/png" in data:
                small = shrink(io.BytesIO(base64.b64decode(data["image/png"])))
                data["image/png"] = base64.b64encode(small).decode()
    nbformat.write(notebook, path)


if __name__ == "__main__":
    os.environ["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    for each in sys.argv[1:] or sorted(ROOT.glob("notebooks/*.ipynb")):
        refresh(Path(each))
