"""`tomosr check`: versions, and whether this machine and its GPUs give the right answers."""

import platform
import sys
from importlib import metadata

import torch

import tomosr
from tomosr.cli.checks.operators import check_operators, check_reconstructions
from tomosr.cli.checks.report import Report
from tomosr.cli.hydra.config import Config
from tomosr.operators.backend import astra_obstacle, check_backend
from tomosr.operators.cpu.lanes import LANES
from tomosr.operators.devices import free_bytes, gpu_obstacle, own_gpu
from tomosr.support.memory import budget, size_text

PACKAGES = ("torch", "pytorch-lightning", "hydra-core", "astra-toolbox", "numba", "numpy", "h5py")


def check(config: Config) -> None:
    check_backend(config["backend"])
    _print_machine()
    count = 0 if config["backend"] == "cpu" else torch.cuda.device_count()
    gpus = [torch.device("cuda", index) for index in range(count)]
    for gpu in gpus:
        print(f"{gpu}: {_describe(gpu)}")
    with_astra = [gpu for gpu in gpus if not astra_obstacle(gpu)]
    if not with_astra:
        reason = "backend=cpu" if config["backend"] == "cpu" else astra_obstacle()
        print(f"gpu: the ASTRA back end was not compared, as {reason}")

    report = Report()
    check_operators(report, with_astra)
    if own_gpu() in with_astra:
        check_reconstructions(report)
    if trains := bool(gpus) and not gpu_obstacle():
        from tomosr.cli.checks.methods import check_methods  # Lightning is slow to import

        check_methods(report, own_gpu())
    if report.failures:
        sys.exit(f"Error: {report.failures} checks failed. Please report this output.")
    if gpus and with_astra != gpus:
        what = "Networks can run on the GPU, but not all else" if trains else "No GPU is used"
        print(f"\nThe CPU back end works. {what}; see above for why.")
    else:
        print("\nThe back ends agree." if gpus else "\nThe CPU back end works.")


def _print_machine() -> None:
    print(f"tomosr: {tomosr.__version__}\npython: {platform.python_version()}")
    for name in PACKAGES:
        print(f"{name}: {_version(name)}")
    print(f"system: {platform.platform()}")
    print(f"cpu: {platform.machine()}, {torch.get_num_threads()} threads, {LANES} floats a vector")
    print(f"memory: {size_text(budget())} by default")
    print(f"cuda: {torch.version.cuda or 'not in this build of torch'}", flush=True)


def _describe(gpu: torch.device) -> str:
    if obstacle := gpu_obstacle(gpu):
        return f"not used, as {obstacle}"
    major, minor = torch.cuda.get_device_capability(gpu)
    facts = f"capability {major}.{minor}, {size_text(free_bytes(gpu))} free"
    lacking = f"; no projections, as {obstacle}" if (obstacle := astra_obstacle(gpu)) else ""
    return f"{torch.cuda.get_device_name(gpu)}, {facts}{lacking}"


def _version(package: str) -> str:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return "not installed"
