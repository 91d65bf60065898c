"""Compiled kernels are reused until their own file, or one that it imports, is edited."""

import subprocess
import sys
from pathlib import Path

import tomosr

SOURCES = {
    "__init__.py": "",
    "constants.py": "GAIN = 2\n",
    "unrelated.py": "",
    "helper.py": """
from numba import njit
from example import constants

@njit
def amplified(x):
    return constants.GAIN * x
""",
    "kernels.py": """
from example.helper import amplified
from tomosr.support.kernel_cache import cached_njit

@cached_njit()
def kernel(x):
    return amplified(x)
""",
}


def test_an_edit_to_an_imported_file_recompiles_the_kernel(tmp_path):
    package = tmp_path / "example"
    package.mkdir()
    for name, text in SOURCES.items():
        (package / name).write_text(text)

    def result_and_cache_hits():
        code = "from example.kernels import kernel; print(kernel(10), len(kernel.stats.cache_hits))"
        printed = subprocess.check_output([sys.executable, "-B", "-c", code], cwd=tmp_path)
        return tuple(map(int, printed.split()))

    assert result_and_cache_hits() == (20, 0)
    (package / "unrelated.py").write_text("GAIN = 5\n")
    assert result_and_cache_hits() == (20, 1)
    (package / "constants.py").write_text("GAIN = 3\n")
    assert result_and_cache_hits() == (30, 0)


def test_no_kernel_uses_numbas_own_cache_directly():
    files = Path(tomosr.__file__).parent.rglob("*.py")
    users = [file.name for file in files if "cache=True" in file.read_text("utf-8")]
    assert users == ["kernel_cache.py"]
