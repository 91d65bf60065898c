"""Machines unlike this one: a job's cgroup, a read-only installation, and Windows' file rules."""

import os
import subprocess
import sys
import tomllib
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from packaging.requirements import Requirement

from tomosr.support import cache, files, memory

GB = 10**9
V2, V1 = "sys/fs/cgroup", "sys/fs/cgroup/memory"
UNLIMITED_V1 = 9223372036854771712
CGROUPS = {
    "Slurm, version 2": (6, {
        "proc/self/cgroup": "0::/slurmstepd.scope/job_7/step_0/task_0\n",
        f"{V2}/slurmstepd.scope/job_7/step_0/task_0/memory.max": "max\n",
        f"{V2}/slurmstepd.scope/job_7/step_0/memory.max": 16 * GB,
        f"{V2}/slurmstepd.scope/job_7/memory.max": 8 * GB,
        f"{V2}/slurmstepd.scope/job_7/memory.stat": f"anon {2 * GB}\nfile {5 * GB}\nanon_thp 0\n",
        f"{V2}/slurmstepd.scope/job_8/memory.max": GB,
    }),
    "Slurm, version 1": (3, {
        "proc/self/cgroup": "9:cpu,cpuacct:/other\n4:memory:/slurm/job_7/step_0\n0::/init.scope\n",
        f"{V1}/memory.limit_in_bytes": UNLIMITED_V1,
        f"{V1}/other/memory.limit_in_bytes": GB,
        f"{V1}/slurm/job_7/step_0/memory.limit_in_bytes": UNLIMITED_V1,
        f"{V1}/slurm/job_7/memory.limit_in_bytes": 4 * GB,
        f"{V1}/slurm/job_7/memory.stat": f"rss 0\ntotal_cache {2 * GB}\ntotal_rss {GB}\n",
    }),
    "container, version 2": (2, {"proc/self/cgroup": "0::/\n", f"{V2}/memory.max": 2 * GB}),
    "container, version 1": (2, {
        "proc/self/cgroup": "4:memory:/docker/hidden\n", f"{V1}/memory.limit_in_bytes": 2 * GB,
    }),
    "more than is free": (100, {"proc/self/cgroup": "0::/\n", f"{V2}/memory.max": 200 * GB}),
    "not Linux": (100, {}),
}  # fmt: skip


@pytest.mark.parametrize("name", CGROUPS)
def test_the_budget_is_half_of_what_the_job_has_left(name, tmp_path, monkeypatch):
    free, contents = CGROUPS[name]
    for path, content in contents.items():
        (tmp_path / path).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / path).write_text(str(content))
    monkeypatch.setattr(memory, "_ROOT", tmp_path)
    monkeypatch.setattr("psutil.virtual_memory", lambda: SimpleNamespace(available=100 * GB))
    assert memory.budget() == free * GB // 2


def test_kernels_compile_with_nowhere_to_keep_them(tmp_path):
    # Permissions do not bind root. So Numba is told to pass over the package's folder, and the
    # home lies under a file.
    (tmp_path / "file").touch()
    (scratch := tmp_path / "scratch").mkdir()
    env = {k: v for k, v in os.environ.items() if k not in ("NUMBA_CACHE_DIR", "XDG_CACHE_HOME")}
    env["NUMBA_CACHE_LOCATOR_CLASSES"] = "UserProvidedCacheLocator,UserWideCacheLocator"
    env |= {"HOME": str(tmp_path / "file/home"), "TMPDIR": str(scratch)}
    code = (
        "import tomosr; from tomosr.simulate.shapes import Ellipsoid, line_integrals;"
        "rays = tomosr.Geometry.circular("
        "    beam='parallel', angles=[0], n_rows=1, n_columns=3, pixel=1);"
        "print(line_integrals([Ellipsoid((0, 0, 0), 5, 0.1)], rays, 1).max())"
    )
    result = subprocess.run([sys.executable, "-c", code], env=env, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    assert float(result.stdout) == pytest.approx(1.0)
    assert not list(scratch.iterdir())


def test_a_user_with_no_home_goes_without_the_cache(monkeypatch):
    for name in ("TOMOSR_CACHE", "XDG_CACHE_HOME"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setattr(os.path, "expanduser", lambda path: path)  # its answer to an unknown user
    assert cache.cached("test", 1, lambda: {"a": np.array([3])})["a"] == 3
    assert cache.cache_folder() is None


@pytest.mark.parametrize(("refusals", "expected"), [(3, "new"), (10**6, "old")])
def test_windows_waits_for_a_file_that_is_open_elsewhere(refusals, expected, tmp_path, monkeypatch):
    answers, replace = iter(range(refusals)), Path.replace

    def refusing(source, target):
        if next(answers, None) is not None:
            raise PermissionError(13, "Access is denied")
        replace(source, target)

    monkeypatch.setattr(files, "ON_WINDOWS", True)
    monkeypatch.setattr(Path, "replace", refusing)
    monkeypatch.setattr(files, "time", SimpleNamespace(sleep=lambda _: None))
    (path := tmp_path / "result.txt").write_text("old")
    (finished := tmp_path / "finished.txt").write_text("new")
    if expected == "old":
        with pytest.raises(PermissionError, match=r"open in another program.*result\.txt"):
            files.move_into_place(finished, path)
        assert finished.read_text() == "new"
    else:
        files.move_into_place(finished, path)
    assert path.read_text() == expected


@pytest.mark.parametrize(
    ("system", "machine", "has_wheel"),
    [
        ("linux", "x86_64", True),
        ("win32", "AMD64", True),
        ("linux", "aarch64", False),
        ("darwin", "arm64", False),
        ("darwin", "x86_64", False),
    ],
)
def test_astra_is_required_where_it_has_a_wheel(system, machine, has_wheel, pytestconfig):
    project = tomllib.loads((pytestconfig.rootpath / "pyproject.toml").read_text())["project"]
    (astra,) = (Requirement(each) for each in project["dependencies"] if "astra" in each)
    assert astra.marker.evaluate({"sys_platform": system, "platform_machine": machine}) == has_wheel
