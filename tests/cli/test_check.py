import pytest
import torch

from tests.tiny import TINY
from tomosr.cli.checks import methods, operators
from tomosr.cli.main import run
from tomosr.operators.fdk import FDK
from tomosr.training.checkpoint import BUILT_IN
from tomosr.training.module import BaseModule


def test_reports_versions_and_agreement(capsys):
    run(["check", "backend=cpu"])
    printed = capsys.readouterr().out
    assert f"torch: {torch.__version__}" in printed
    assert "the ASTRA back end was not compared" in printed
    assert printed.count("  ok") == 9


def test_fails_when_a_back_end_is_wrong(monkeypatch, capsys):
    forward = FDK.forward
    monkeypatch.setattr(FDK, "forward", lambda *arguments: 1.05 * forward(*arguments))
    with pytest.raises(SystemExit, match="3 checks failed"):
        run(["check", "backend=cpu"])
    assert capsys.readouterr().out.count("FAILED") == 3


def test_covers_every_method():
    assert methods.SMALL.keys() == BUILT_IN.keys()


@pytest.fixture
def briefly(monkeypatch):
    monkeypatch.setattr(operators, "_BEAMS", {"fan": 1})
    monkeypatch.setattr(operators, "RECONSTRUCTIONS", ["cgls"])
    monkeypatch.setattr(methods, "SMALL", {"noise2inverse": TINY["noise2inverse"]})


def failed_rows(printed):
    return [line[:38].strip() for line in printed.splitlines() if "FAILED" in line]


def test_compares_each_gpu_with_the_cpu(gpu, briefly, capsys):
    run(["check"])
    printed = capsys.readouterr().out
    assert "cuda:1: Stand-in 1, capability 6.1, 10 GB free" in printed
    assert printed.count("  ok") == 3 + 2 * 3 + 1 + 2
    assert printed.endswith("The back ends agree.\n")
    assert gpu.used == {0, 1}


def test_reports_wrong_gradients_and_goes_on_after_errors(gpu, briefly, capsys, monkeypatch):
    loss = BaseModule.loss
    monkeypatch.setattr(BaseModule, "loss", lambda self, x: loss(self, x) * (1 + self.on_gpu / 5))
    gpu.astra.failures = 10**6
    with pytest.raises(SystemExit, match="7 checks failed"):
        run(["check"])
    printed = capsys.readouterr().out
    assert "FAILED: GpuError at operators/devices.py" in printed
    rest = ["recon=cgls", "noise2inverse training", "noise2inverse prediction"]
    assert failed_rows(printed) == ["fan projection", "fan transpose"] * 2 + rest


def test_says_why_a_gpu_is_not_used(gpu, briefly, capsys):
    gpu.fault = "CUDA error: no kernel image is available for execution on the device"
    run(["check"])
    printed = capsys.readouterr().out
    assert "cuda:0: not used, as this build of torch has no kernels" in printed
    assert "No GPU is used" in printed
