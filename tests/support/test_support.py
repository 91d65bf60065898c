import shutil
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

import tomosr
from tomosr import InputError
from tomosr.support import cache
from tomosr.support.files import replacing
from tomosr.support.memory import budget, require


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("TOMOSR_CACHE", str(tmp_path))
    return tmp_path


def test_concurrent_runs_compute_once():
    calls, together = [], threading.Barrier(4)

    def compute():
        calls.append(1)
        return {"a": np.arange(100_000)}

    def ask(_):
        together.wait()
        return cache.cached("test", "key", compute)["a"].sum()

    with ThreadPoolExecutor(4) as pool:
        assert set(pool.map(ask, range(4))) == {4_999_950_000}
    assert len(calls) == 1


def test_another_key_or_a_damaged_entry_is_computed_anew(folder):
    def ask(key, value):
        return cache.cached("test", key, lambda: {"a": np.array([value])})["a"][0]

    assert [ask(np.zeros(3), 1), ask(np.zeros(3), 2), ask(np.ones(3), 3)] == [1, 1, 3]
    for file in folder.glob("*/0.npy"):
        file.write_bytes(b"")
    assert [ask(np.zeros(3), 4), ask(np.zeros(3), 5)] == [4, 4]


def test_eviction_spares_what_is_not_the_caches(folder, monkeypatch):
    monkeypatch.setattr(cache, "LIMIT_BYTES", 1000)
    (folder / "mine").mkdir()
    for key in range(3):
        cache.cached("test", key, lambda: {"a": np.zeros(100)})
    assert len(list(folder.glob("*/0.npy"))) == 1
    assert (folder / "mine").exists()


def test_a_failed_write_leaves_the_earlier_file_alone(folder):
    path = folder / "result.txt"
    path.write_text("earlier")
    with pytest.raises(OSError, match="full"), replacing(path) as temporary:
        temporary.write_text("half")
        raise OSError("full")
    assert [each.read_text() for each in folder.iterdir()] == ["earlier"]


@pytest.mark.parametrize(
    ("text", "count"), [("2GB", 2e9), ("500 mb", 5e8), ("1.5G", 1.5e9), ("1GiB", 2**30), (1e9, 1e9)]
)
def test_memory_sizes(text, count):
    assert budget(text) == count


def test_work_that_cannot_fit_is_refused_with_its_size():
    with pytest.raises(InputError, match="SIRT needs 3 GB, but memory= allows 1 GB"):
        require(3e9, "1GB", "SIRT", "use a smaller grid")
    with pytest.raises(InputError, match="memory=lots"):
        budget("lots")


def test_the_cache_follows_edits_to_the_code(tmp_path):
    package = shutil.copytree(Path(tomosr.__file__).parent, tmp_path / "tomosr")
    code = (
        "import numpy, tomosr.support.cache as c;"
        "c.cached('x', 1, lambda: print('computed') or {'a': numpy.ones(1)})"
    )

    def computes():
        result = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, capture_output=True)
        return b"computed" in result.stdout

    assert [computes(), computes()] == [True, False]
    with (package / "recon/fdk.py").open("a") as file:
        file.write("EDITED = True\n")
    assert computes()
