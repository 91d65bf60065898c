import json
import subprocess
import sys

import imageio.v3 as imageio
import numpy as np
import pytest

from tests.io.scanner import counts, write_images
from tests.io.scans.test_guesses import nikon
from tests.io.scans.test_vendors import BRUKER, write_nikon
from tests.pipeline.samples import circle, lumpy
from tomosr import read_scan
from tomosr.cli.main import run
from tomosr.support.errors import InputError


@pytest.fixture
def folder(tmp_path):
    path = tmp_path / "Zähne ${x} [2023-10-18 11.22.08]"
    write_nikon(path)
    return path


def test_json_has_the_descriptions_keys(folder, capsys):
    run(["inspect", f"input={folder}", "json=true", "scan.bin=2", "scan.angles={start:0,step:1.5}"])
    facts = json.loads(capsys.readouterr().out)
    expected = {"n_views": 12, "n_rows": 12, "n_columns": 20, "pixel": 1, "center": 10.5}
    expected |= {"source_origin": 50, "source_detector": 200, "roll": 2, "white": 50000}
    assert {key: facts[key] for key in expected} == expected
    assert facts["angles"] == [1.5 * i for i in range(12)]
    assert facts["assumed"]["center_row"] == "the middle row"


def test_what_was_found_left_out_and_is_called_for(tmp_path, capsys):
    views = counts(lumpy(circle("cone")).projections + 0.05 * (np.arange(64) == 20))
    views[7] = 0
    nikon(tmp_path, np.zeros(views.shape))
    write_images(tmp_path, "a_{:04d}.tif", views, first=1)
    run(["inspect", f"input={tmp_path}", "json=true"])
    facts = json.loads(capsys.readouterr().out)
    assert (facts["n_views"], facts["angles"][1], facts["angles"][7]) == (89, 4, 32)
    assert facts["found"]["reverse"].startswith("true")
    assert facts["left_out"]["views"].startswith("view 7")
    assert list(facts["suggested"]) == ["rings"]
    run(["inspect", f"input={tmp_path}", "scan.rings=true", "scan.drop=[1,2]"])
    text = capsys.readouterr().out
    assert "drop: views 1, 2" in text and "suggested" not in text


def test_a_header_alone_warns_and_imports_nothing_heavy(tmp_path):
    (tmp_path / "tooth~00.log").write_text(BRUKER)
    code = (
        "import sys; from tomosr.cli.main import main; main(sys.argv[1:]);"
        "assert not {'torch', 'numba', 'scipy', 'matplotlib'} & set(sys.modules)"
    )
    command = [sys.executable, "-c", code, "inspect", f"input={tmp_path}/tooth~00.log"]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "angles: 0 to 220 degrees, in steps of 20" in result.stdout
    assert "Warning" in result.stderr and "no images" in result.stderr


def test_the_picture(folder, tmp_path):
    arguments = ["inspect", f"input={folder}", f"picture={tmp_path}/look.png"]
    run(arguments)
    panels = imageio.imread(tmp_path / "look.png")[..., 0].reshape(550, 3, -1)
    assert ((panels < 100).mean((0, 2)) > 0.15).all()
    with pytest.raises(InputError, match="overwrite=true"):
        run(arguments)


def test_check_is_a_key_of_the_command_and_ends_with_it(tmp_path, capsys):
    nikon(tmp_path, lumpy(circle("cone")).projections)  # it turns against its header
    run(["inspect", f"input={tmp_path}", "json=true"])
    facts = json.loads(capsys.readouterr().out)
    assert 0 < facts["misfit"] < 0.01 and list(facts["doubts"]) == ["reverse"]
    run(["inspect", f"input={tmp_path}", "json=true", "check=off"])
    assert "misfit" not in json.loads(capsys.readouterr().out)
    with pytest.raises(InputError, match="direction of rotation"):
        run(["reconstruct", f"input={tmp_path}", f"output={tmp_path}/a.h5", "check=strict"])
    assert read_scan(tmp_path).geometry.angles[1] == 4
    with pytest.raises(InputError, match="check=sometimes"):
        run(["inspect", f"input={tmp_path}", "check=sometimes"])
