import logging
import os
from pathlib import Path

import pytest
import torch
from hypothesis import HealthCheck, settings

settings.register_profile(
    "repeatable",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=40,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("repeatable")


@pytest.fixture(scope="session", autouse=True)
def private_cache(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("TOMOSR_CACHE", str(tmp_path_factory.mktemp("cache")))
        yield


@pytest.fixture(scope="session")
def real_data():
    """The folder of real scans, which are not part of the repository."""
    if not os.environ.get("TOMOSR_DATA"):
        pytest.skip("TOMOSR_DATA does not name a folder of real scans")
    return Path(os.environ["TOMOSR_DATA"]).resolve()


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.fixture(autouse=True)
def fresh_logger():
    """A command that ran earlier in this process left the logger set up for the console."""
    logger = logging.getLogger("tomosr")
    logger.handlers.clear()
    logger.setLevel(logging.NOTSET)


@pytest.fixture
def small_made_up_scans(monkeypatch):
    monkeypatch.setattr("tomosr.simulate.materials.scans.SHAPES", {(4, 32, 32): 1, (1, 48, 48): 1})
    monkeypatch.setattr("tomosr.methods.prior.datamodule.TEST_SHAPE", (1, 48, 48))


@pytest.fixture
def gpu(monkeypatch):
    """Stand-ins for two GPUs, and as `gpu.astra` for ASTRA on them. This rank's is `cuda:1`."""
    pytest.importorskip("astra")
    from tests.astra_stand_in import StandInAstra
    from tests.gpu_stand_in import StandInGpus
    from tomosr.operators import devices

    def forget():
        devices.claim_gpu(None)
        devices._trial.cache_clear()
        devices.warn_of_idle_gpu.cache_clear()

    forget()
    monkeypatch.setenv("LOCAL_RANK", "1")
    monkeypatch.setenv("TOMOSR_CACHE", "off")  # or the CPU's results would stand in for the GPU's
    with StandInGpus().installed(monkeypatch) as gpus:
        gpus.astra = StandInAstra(monkeypatch)
        yield gpus
    forget()
    torch.use_deterministic_algorithms(False)  # Lightning leaves it on after a run on a GPU
