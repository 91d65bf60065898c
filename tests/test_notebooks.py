from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

FOLDER = Path(__file__).parents[1] / "notebooks"
SMALL = "SIZE = 32; ZOOM = UPSAMPLE = 2; VIEWS = 128; STEPS = 5; TRAINING = 'trainer.max_steps=2'"
NAMES = sorted(path.name for path in FOLDER.glob("*.ipynb"))


@pytest.mark.parametrize("name", NAMES)
def test_the_notebook_can_be_read_without_being_run(name):
    cells = [c for c in nbformat.read(FOLDER / name, as_version=4).cells if c.cell_type == "code"]
    assert [cell.execution_count for cell in cells] == list(range(1, len(cells) + 1))
    assert "image/png" in cells[-1].outputs[-1]["data"]
    assert (FOLDER / name).stat().st_size < 500_000


@pytest.mark.parametrize("name", NAMES)
def test_the_notebook_runs_and_ends_in_a_picture(name, tmp_path, monkeypatch):
    monkeypatch.setenv("MPLBACKEND", "module://matplotlib_inline.backend_inline")
    notebook = nbformat.read(FOLDER / name, as_version=4)
    (parameters,) = (
        cell for cell in notebook.cells if "parameters" in cell.metadata.get("tags", [])
    )
    parameters.source += f"\n{SMALL}" + "; SIZE = 48" * ("dart" in name)  # room for two cells
    NotebookClient(notebook, timeout=300, resources={"metadata": {"path": tmp_path}}).execute()
    last = [cell for cell in notebook.cells if cell.cell_type == "code"][-1]
    assert "image/png" in last.outputs[-1]["data"]
