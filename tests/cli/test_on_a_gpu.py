"""Every experiment and reconstruction on a stand-in GPU, which refuses tensors left behind."""

import numpy as np
import pytest
import torch
import yaml

from tests.operators.balls import circular
from tests.stored.make import CASES, FOLDER
from tests.tiny import WITH_PRIOR
from tomosr import InputError, Scan, read_volume
from tomosr.cli.hydra.config import CONFIG_FOLDER
from tomosr.cli.main import main, run
from tomosr.io.scans.scan_file import write_scan
from tomosr.recon.iterative import System
from tomosr.simulate.shapes import Ellipsoid, line_integrals
from tomosr.training.module import BaseModule

EXPERIMENTS, RECONS = (
    {path.stem: yaml.safe_load(path.read_text()) for path in sorted(CONFIG_FOLDER.glob(pattern))}
    for pattern in ("experiment/*.yaml", "recon/*.yaml")
)
SCANS = {method: FOLDER / f"{phantom}_scan.h5" for method, _, phantom, _ in CASES.values()}
OTHER_NETWORKS = {
    "roi a": ("roi", "model=msd model.depth=3"),
    "roi b": ("roi", "model=unet model.width=1 data.method=b"),
}
NO_KERNELS = "CUDA error: no kernel image is available for execution on the device\nCUDA kernel..."


def distance(found, expected):
    found, expected = read_volume(found).load(), read_volume(expected).load()
    return np.abs(found - expected).sum() / np.abs(expected).sum()


def train(name, folder, *overrides):
    experiment, keys = OTHER_NETWORKS.get(name, (name, ""))
    method = EXPERIMENTS[experiment]["method"]
    small = [key for key in WITH_PRIOR[method].split() if not (keys and key.startswith("model."))]
    short = ["trainer.max_steps=2", "model.precision=float32", *keys.split(), *overrides]
    run(["train", f"experiment={experiment}", *small, *short, f"output={folder}"])
    return method


def reconstruct(recon, output, *overrides):
    """The arguments for a few steps on a scan of an egg, which this writes beside `output`."""
    geometry = circular(angles=range(0, 360, 18), n_rows=14, n_columns=20, pixel=1.5)
    scan = Scan(geometry, line_integrals([Ellipsoid((0, 1, -1), (5, 6, 7), 0.02)], geometry, 2))
    write_scan(output.with_name("egg.h5"), scan, {})
    keys = [f"recon={recon}", *["recon.iterations=3"] * ("iterations" in RECONS[recon]), *overrides]
    return ["reconstruct", f"input={output.with_name('egg.h5')}", f"output={output}", *keys]


@pytest.mark.usefixtures("small_made_up_scans")
@pytest.mark.parametrize("name", [*EXPERIMENTS, *OTHER_NETWORKS])
def test_every_experiment_trains_and_predicts_on_its_own_gpu(gpu, name, tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.delenv("LOCAL_RANK")
        method = train(name, tmp_path, "trainer.devices=[1]")
    assert gpu.used == {1}

    predict = ["predict", f"checkpoint={tmp_path}", f"input={SCANS[method]}"]
    run([*predict, f"output={tmp_path}/cpu.h5", "device=cpu", "backend=cpu"])
    gpu.used.clear()
    run([*predict, f"output={tmp_path}/network.h5", "backend=cpu"])
    assert gpu.used == {1}
    assert distance(tmp_path / "network.h5", tmp_path / "cpu.h5") < 1e-4
    run([*predict, f"output={tmp_path}/all.h5"])
    assert gpu.used == {1}
    assert gpu.astra.calls
    assert distance(tmp_path / "all.h5", tmp_path / "cpu.h5") < 0.03


@pytest.mark.parametrize("recon", RECONS)
def test_every_reconstruction_runs_on_its_own_gpu(gpu, recon, tmp_path):
    run(reconstruct(recon, tmp_path / "cpu.h5", "backend=cpu"))
    assert not gpu.used
    run(reconstruct(recon, tmp_path / "gpu.h5"))
    assert gpu.used == {1}
    assert gpu.astra.calls
    # The back ends interpolate differently, which flips some of a segmentation's boundary voxels.
    assert distance(tmp_path / "gpu.h5", tmp_path / "cpu.h5") < (0.08 if recon == "dart" else 0.04)


def test_a_tensor_left_on_the_host_fails_training(gpu, tmp_path, monkeypatch):
    loss = BaseModule.loss
    monkeypatch.setattr(BaseModule, "loss", lambda *given: (loss(*given) * torch.ones(2)).sum())
    with pytest.raises(RuntimeError, match=r"same device.*\['cpu', 'cuda:0'\]"):
        train("postprocess", tmp_path)


@pytest.mark.parametrize("device", ["cpu", "cuda"])  # a bare "cuda" is GPU 0, not this rank's
def test_a_tensor_on_another_device_fails_a_reconstruction(gpu, device, tmp_path, monkeypatch):
    lengths = System.inverse_ray_lengths
    monkeypatch.setattr(System, "inverse_ray_lengths", lambda self: lengths(self).to(device))
    with pytest.raises(RuntimeError, match="same device"):
        run(reconstruct("sirt", tmp_path / "volume.h5"))


def test_auto_leaves_a_gpu_that_torch_has_no_kernels_for(gpu, tmp_path, capsys):
    gpu.fault = NO_KERNELS
    train("postprocess", tmp_path)
    scan = f"input={SCANS['postprocess']}"
    run(["predict", f"checkpoint={tmp_path}", scan, f"output={tmp_path}/volume.h5"])
    assert not gpu.used
    (warning,) = (line for line in capsys.readouterr().err.splitlines() if "the CPU" in line)
    assert "no kernels for the Stand-in 1 (install its build for CUDA 12.6" in warning
    for key in ("trainer.accelerator=gpu", "backend=astra"):
        with pytest.raises(InputError, match=f"{key} needs an NVIDIA GPU.*CUDA 12.6"):
            train("postprocess", tmp_path / "insisting", key)


@pytest.mark.parametrize(
    ("key", "message"), [("[2]", "names GPU 2, but torch sees 2"), ("3", "3 processes on this")]
)
def test_gpus_that_are_not_there_are_refused(gpu, key, message, tmp_path):
    with pytest.raises(InputError, match=message):
        train("postprocess", tmp_path, f"trainer.devices={key}")


def test_training_on_a_full_gpu_names_the_key_to_lower(gpu, tmp_path):
    gpu.capacity = 20_000
    with pytest.raises(InputError, match=r"out of memory. Lower data\.batch_size"):
        train("noise2inverse", tmp_path, "backend=cpu")


@pytest.mark.parametrize("recon", ["fdk", "sirt"])
@pytest.mark.parametrize("fault", ["out of memory", "ASTRA failed"])
def test_a_failing_gpu_ends_in_a_message(gpu, recon, fault, tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("signal.signal", lambda *_: None)
    gpu.hidden = gpu.capacity - 100 if fault == "out of memory" else 0
    gpu.astra.failures = 10**6
    with pytest.raises(SystemExit, match="1"):
        main(reconstruct(recon, tmp_path / "volume.h5"))
    last_line = capsys.readouterr().err.splitlines()[-1]
    assert fault in last_line
    assert last_line.startswith("Error: ")
    assert "add backend=cpu" in last_line


def test_uncertainty_and_skipping_air_run_on_the_gpu(gpu, tmp_path):
    train("roi", tmp_path, "trainer.devices=[1]")
    predict = ["predict", f"checkpoint={tmp_path}", f"input={SCANS['roi']}", "backend=cpu"]
    for device in ("cpu", "cuda"):
        outputs = [f"{key}={tmp_path}/{key}_{device}.h5" for key in ("output", "uncertainty")]
        run([*predict, *outputs, "skip=air", f"device={device}"])
    assert gpu.used == {1}
    for key in ("output", "uncertainty"):
        assert distance(tmp_path / f"{key}_cuda.h5", tmp_path / f"{key}_cpu.h5") < 1e-3
