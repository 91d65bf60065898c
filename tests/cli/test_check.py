import pytest
import torch

from tomosr.cli.commands import check
from tomosr.cli.main import run


def test_reports_versions_and_agreement(capsys):
    run(["check", "backend=cpu"])
    printed = capsys.readouterr().out
    assert f"torch: {torch.__version__}" in printed
    assert "the ASTRA back end was not compared" in printed
    assert printed.count("  ok") == 9


def test_fails_when_a_back_end_is_wrong(monkeypatch, capsys):
    forward = check.FDK.forward
    monkeypatch.setattr(check.FDK, "forward", lambda *arguments: 1.05 * forward(*arguments))
    with pytest.raises(SystemExit, match="3 checks failed"):
        run(["check", "backend=cpu"])
    assert capsys.readouterr().out.count("FAILED") == 3
