"""Which GPU this process works on, whether it works, and what to do when it is full.

CUDA's "current device" belongs to a thread, and each new thread starts on GPU 0. So nothing in
tomosr asks for it: work goes to the GPU that its tensors are on, or else to `own_gpu`.
"""

import gc
import logging
import os
import re
import warnings
from collections.abc import Callable
from functools import cache
from typing import TypeVar

import torch

from tomosr.support.errors import GpuError, InputError

log = logging.getLogger(__name__)

Result = TypeVar("Result")

CPU = torch.device("cpu")
GPU_CURE = "Close other programs that use the GPU, choose a smaller grid, or add backend=cpu."
_HALVINGS = 6
_OUT_OF_MEMORY = re.compile(r"CUDA.*out of memory|CU\w+_ALLOC_FAILED|CUFFT_INTERNAL_ERROR")
_claimed: int | None = None


def own_gpu() -> torch.device:
    """This process's GPU, the same in every thread: the one claimed, or else its local rank's."""
    if _claimed is not None:
        return torch.device("cuda", _claimed)
    local_rank = int(os.environ.get("LOCAL_RANK") or os.environ.get("SLURM_LOCALID") or 0)
    return torch.device("cuda", local_rank % max(torch.cuda.device_count(), 1))


def claim_gpu(index: int | None) -> None:
    """Make this GPU the process's own. None goes back to the local rank's."""
    global _claimed
    _claimed = index


def gpu_for(device: torch.device | None) -> torch.device:
    """The GPU to work on data that is on `device`."""
    return device if device is not None and device.type == "cuda" else own_gpu()


def choose_device(choice: str, key: str = "device") -> torch.device:
    """The device that `key=choice` means: `cpu`, `auto` for a GPU if one works, or else a GPU."""
    if choice == "cpu":
        return CPU
    obstacle = gpu_obstacle()
    if obstacle and choice != "auto":
        raise InputError(f"{key}={choice} needs an NVIDIA GPU, but {obstacle}. Use {key}=cpu.")
    if obstacle:
        warn_of_idle_gpu(obstacle)
    return CPU if obstacle else own_gpu()


def gpu_obstacle(device: torch.device | None = None) -> str | None:
    """Why torch cannot compute on `gpu_for(device)`, if it cannot. Asking initialises CUDA."""
    return _trial(gpu_for(device)) if torch.cuda.is_available() else "torch finds no CUDA device"


@cache
def warn_of_idle_gpu(obstacle: str) -> None:
    """Say once why `auto` chose the CPU, unless there simply is no GPU."""
    if torch.cuda.is_available():
        log.warning("Working on the CPU, as %s.", obstacle)


@cache
def _trial(gpu: torch.device) -> str | None:
    """Run a small computation on the GPU, as torch calls it available even with no code for it."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # torch's own, which say the same at length
            torch.ones(2, device=gpu).sum().item()
    except RuntimeError as error:
        if "no kernel image" not in str(error):
            return f"{gpu} failed a small trial ({first_line(error)})"
        capability = torch.cuda.get_device_capability(gpu)
        build = "its build for CUDA 12.6" if capability < (7, 5) else "a build for a newer CUDA"
        return (
            f"this build of torch has no kernels for the {torch.cuda.get_device_name(gpu)} "
            f"(install {build}: see pytorch.org/get-started)"
        )
    return None


def free_bytes(gpu: torch.device) -> int:
    """The GPU's usable memory: what the driver has left, and what torch holds but does not use."""
    unused = torch.cuda.memory_reserved(gpu) - torch.cuda.memory_allocated(gpu)
    return torch.cuda.mem_get_info(gpu)[0] + unused


def home_for(needed: float, device: torch.device | None) -> torch.device:
    """Where to keep `needed` bytes of data from `device`: on its GPU, unless they would fill it."""
    gpu = gpu_for(device)
    return gpu if device == gpu or needed < free_bytes(gpu) / 2 else CPU


def release_unused(gpu: torch.device) -> None:
    """Hand torch's spare memory back to the driver, where ASTRA and cuFFT look for theirs."""
    with torch.cuda.device(gpu):
        torch.cuda.empty_cache()


def is_out_of_memory(error: BaseException) -> bool:
    """Whether `error` says that a GPU is full. CUDA's libraries say so only in their message."""
    return isinstance(error, torch.OutOfMemoryError) or bool(_OUT_OF_MEMORY.search(str(error)))


def retry_smaller(
    work: Callable[[float], Result], size: float, device: torch.device, what: str, cure: str
) -> Result:
    """`work(size)`, and again with half the size each time that the GPU runs out of memory.

    `work` must be safe to repeat. In the end a GpuError says that `what` failed, and the `cure`.
    A GpuError from `work` is retried too, as ASTRA does not say whether memory was the cause.
    """
    if device.type != "cuda":
        return work(size)
    for halvings in range(_HALVINGS + 1):
        try:
            return work(size / 2**halvings)
        except RuntimeError as error:
            if isinstance(error, GpuError):
                message = str(error)
            elif is_out_of_memory(error):
                message = f"{what} ran out of memory on {device}, even in small pieces. {cure}"
            else:
                raise
        gc.collect()  # only here has the traceback let go of the attempt's tensors, some in cycles
        release_unused(device)
    raise GpuError(message)


def explain_gpu_error(error: BaseException) -> str | None:
    """What to tell the user in place of a traceback, if `error` is the GPU's."""
    if isinstance(error, GpuError):
        return str(error)
    if is_out_of_memory(error):
        return f"The GPU ran out of memory. {GPU_CURE}"
    if str(error).startswith("CUDA error"):
        return f"The GPU failed ({first_line(error)}). Run `tomosr check`, and report its output."
    return None


def first_line(error: BaseException) -> str:
    return str(error).strip().partition("\n")[0].rstrip(".")
