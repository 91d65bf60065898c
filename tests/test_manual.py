"""The manual's commands run and print what it shows, and its tables come from benchmarks."""

import re

import numpy as np
import pytest
import tifffile

import tomosr
from benchmarks.tables import ROOT, pages, spread, write_table
from scripts import symptoms, tutorial
from tomosr.cli import forecast

SMALL = {"simulate": ["phantom.size=112", "phantom.rays=1"], "train": ["trainer.max_steps=20"]}
SCALE = 112 / 256  # the small rock's width in voxels, over the tutorial's
NUMBER = r"-?\d+(?:\.\d+)?(?:e-?\d+)?"
# The figures that training does not affect, and the factor by which the small rock changes each.
FIGURES = {
    r"(#) views of (#) x (#) pixels": SCALE,
    r"n_(?:views|rows|columns): (#)": SCALE,
    r"\.tif(?::| will hold) (#) x (#) x (#) voxels": SCALE,
    r"shift \[#, (#), (#)\]": SCALE,
    r"(?:pixel:|voxel:|voxels of|in steps of) (#)": 1 / SCALE,
    r"(#) MB": SCALE**3,
    r"(?:source_origin:|source_detector:|rotation \[|scale) ?(#)": 1,
}
# The small rock calls for other baselines, and shows no distinct pores to measure.
BASELINE = r"(?:blurred|TV-denoised) cubic|linear filter"
PORE_TABLE = r"^ +porosity .*?\n\n"


def run_small(command):
    words = tutorial.words(command)
    tomosr.run(words + SMALL.get(words[0], []))


def wording(text):
    """Its lines, with single spaces, and with one sign for any number and one for any baseline."""
    text = re.sub(r"\S*/tensorboard", "tensorboard", text)  # whose path is shown if not on PATH
    text = re.sub(PORE_TABLE, "", text, flags=re.M | re.S)
    text = re.sub(BASELINE, "BASELINE", re.sub(NUMBER, "#", text))
    return {" ".join(line.split()) for line in text.splitlines() if line.strip()}


def figures(pattern, text):
    return np.array(re.findall(pattern.replace("#", NUMBER), text), float)


def axis_offset(text):
    """In pixels from the detector's middle, which is the same for a rock of any size."""
    return figures(r"found center=(#)", text) - (figures(r"n_columns: (#)", text) - 1) / 2


def test_the_tutorial_and_the_readme_can_be_followed(tmp_path, monkeypatch, capsys, caplog):
    monkeypatch.chdir(tmp_path)
    # The tutorial's result is large enough to be announced, so the small one must count as large.
    monkeypatch.setattr(forecast, "LARGE_BYTES", forecast.LARGE_BYTES * SCALE**3)
    caplog.set_level("INFO", "tomosr")
    page = tutorial.PAGE.read_text("utf-8")
    steps = tutorial.STEP.findall(page)
    assert len(steps) == page.count("```sh") == 5
    all_shown, all_printed = "", ""
    for command, shown in steps:
        caplog.clear()
        run_small(command)
        printed = "\n".join([*caplog.messages, capsys.readouterr().out])
        assert not wording(shown) - wording(printed), command
        all_shown, all_printed = all_shown + shown, all_printed + printed
    for pattern, factor in FIGURES.items():
        expected = factor * figures(pattern, all_shown)
        assert expected.size, pattern
        assert figures(pattern, all_printed) == pytest.approx(expected, rel=0.01), pattern
    assert axis_offset(all_printed) == pytest.approx(axis_offset(all_shown), abs=0.1)
    assert all((tmp_path / each).exists() for each in tutorial.DRAWN.values())
    plain, sharp, error = (tomosr.read_volume(f"{n}.tif") for n in ("plain", "sharp", "error"))
    assert sharp.grid.shape == tuple(4 * size for size in plain.grid.shape)
    assert error.grid.shape == plain.grid.shape
    assert sharp.load().mean() == pytest.approx(plain.load().mean(), rel=0.05)
    with tifffile.TiffFile("sharp.tif") as file:
        assert file.imagej_metadata["spacing"] == pytest.approx(10 / 112 / 4)

    for each in ("look.png", "plain.tif", "sharp.tif", "error.tif"):
        (tmp_path / each).unlink()
    commands = re.findall(r"^tomosr \w+ \S+=.*", (ROOT / "README.md").read_text("utf-8"), re.M)
    assert len(commands) == 4
    for command in commands:
        run_small(command)
    assert tomosr.read_volume("sharp.tif").grid.shape == sharp.grid.shape


@pytest.mark.parametrize("fault", symptoms.CURES)
def test_the_key_on_the_page_cures_the_symptom(fault, tmp_path):
    assert f"**Cure:** `{symptoms.CURES[fault]}`" in (ROOT / "docs/symptoms.md").read_text("utf-8")
    faulty, cured, sound = (each.ravel() for each in symptoms.slices(fault, tmp_path))
    before, after = (1 - np.corrcoef(each, sound)[0, 1] ** 2 for each in (faulty, cured))
    assert after < 0.5 * before


def test_a_table_shown_twice_is_the_same_and_none_is_empty():
    found = {}
    for page in pages():
        text = page.read_text("utf-8")
        for name, table in re.findall(r"<!-- table: (\S+) -->(.*?)<!-- end -->", text, re.S):
            assert table.count("\n|") > 2, f"{name} in {page.name}"
            assert found.setdefault(name, table) == table
    assert "headline" in found


def test_a_benchmark_replaces_only_the_rows_that_it_ran(tmp_path):
    page = tmp_path / "README.md"
    page.write_text("Before\n<!-- table: t -->\n<!-- end -->\nAfter\n")
    write_table("t", [{"Row": "a", "x": 0.1234}, {"Row": "b", "x": 123.4}], root=tmp_path)
    write_table("t", [{"Row": "a", "x": spread([0.5, 0.6, 0.7])}], root=tmp_path)
    table = "| Row | x |\n| --- | --- |\n| a | 0.60 ± 0.10 |\n| b | 123 |\n"
    assert page.read_text("utf-8") == f"Before\n<!-- table: t -->\n\n{table}\n<!-- end -->\nAfter\n"
    write_table("t", [{"Row": "c", "y": 2e-6}], root=tmp_path)
    assert "| Row | y |\n| --- | --- |\n| c | 2e-6 |\n\n" in page.read_text("utf-8")


def test_every_picture_is_small_and_shown():
    text = "".join(page.read_text("utf-8") for page in pages())
    pictures = {path.name: path.stat().st_size for path in ROOT.glob("docs/pictures/*")}
    assert set(re.findall(r"pictures/([\w-]+\.png)", text)) == set(pictures)
    assert max(pictures.values()) < 250_000
