"""What a back end offers the operators, and how one is chosen."""

from collections.abc import Callable, Iterable
from typing import Any, Protocol

import torch
from torch import Tensor

from tomosr.operators.devices import gpu_for, gpu_obstacle, warn_of_idle_gpu
from tomosr.support.errors import InputError, check_choice

BACKENDS = ("auto", "cpu", "astra")
Linear = Callable[[Tensor], Tensor]
Pieces = Tensor | Iterable[Tensor]  # projections, whole or a few views at a time


class Backend(Protocol):
    """Projects float32 tensors on `device`. Volumes are packed in an order of its own choosing.

    Volumes are (channel, z, y, x) and projections (channel, view, row, column). Packed volumes
    have their channels on axis 1, and take elementwise arithmetic.
    """

    device: torch.device

    def zeros(self, n_channels: int) -> Tensor: ...

    def pack(self, volumes: Tensor) -> Tensor: ...

    def unpack(self, packed: Tensor) -> Tensor: ...

    def project(self, packed: Tensor, views: slice) -> Tensor: ...

    def add_transpose(self, packed: Tensor, projections: Pieces, views: slice) -> None: ...


def check_backend(backend: str) -> None:
    """Refuse at once a back end that cannot work. `auto` always can, so CUDA is left alone."""
    if backend != "auto":
        uses_astra(backend)


def uses_astra(backend: str, device: torch.device | None = None) -> bool:
    """Whether `backend=` means ASTRA for data on `device`. Asking initialises CUDA."""
    check_choice("backend", backend, BACKENDS)
    if backend == "cpu":
        return False
    obstacle = astra_obstacle(device)
    if obstacle and backend == "astra":
        raise InputError(f"backend=astra needs an NVIDIA GPU, but {obstacle}. Use backend=cpu.")
    if obstacle:
        warn_of_idle_gpu(obstacle)
    return not obstacle


def astra_obstacle(device: torch.device | None = None) -> str | None:
    """Why ASTRA cannot project here. Without a GPU, its 3D calls would kill the process."""
    if obstacle := gpu_obstacle(device):
        return obstacle
    try:
        import astra
    except ImportError as error:
        return f"astra-toolbox, which projects on the GPU, cannot be imported ({error})"
    with torch.cuda.device(gpu_for(device)):
        return None if astra.use_cuda() else "ASTRA finds no CUDA device"


def even_slices(count: int, size: float) -> list[slice]:
    """Slices that divide `range(count)` into nearly equal parts of at most `size` items."""
    parts = -(-count // max(int(size), 1))
    return [slice(count * part // parts, count * (part + 1) // parts) for part in range(parts)]


def project_into(out: Tensor, engine: Backend, packed: Tensor, groups: Iterable[slice]) -> Tensor:
    """Fill `out` with the projections of `packed`, a group of views at a time."""
    for views in groups:
        out[:, views] = engine.project(packed, views)
    return out


def back_project(engine: Backend, projections: Tensor, groups: Iterable[slice]) -> Tensor:
    """The transpose of `project_into`, as a packed volume."""
    packed = engine.zeros(len(projections))
    for views in groups:
        engine.add_transpose(packed, projections[:, views], views)
    return packed


def joined(projections: Pieces) -> Tensor:
    """The projections as one tensor, if they came a few views at a time."""
    return projections if isinstance(projections, Tensor) else torch.cat(list(projections), 1)


def as_batch(values: Any, shape: tuple[int, ...], what: str) -> tuple[Tensor, tuple[int, ...]]:
    """`values` as real numbers with one batch axis before `shape`, and the batch's own shape."""
    values = torch.as_tensor(values)
    if tuple(values.shape[-len(shape) :]) != shape:
        raise InputError(
            f"The {what} must end in shape {shape}, after any batch axes, "
            f"but it is {tuple(values.shape)}."
        )
    batch = tuple(values.shape[: -len(shape)])
    values = values if values.is_floating_point() else values.float()
    return values.reshape(torch.Size(batch).numel(), *shape), batch


class LinearMap(torch.autograd.Function):
    """A linear operator whose backward pass is its transpose, differentiable to any order.

    Call it as `LinearMap.apply(values, operator, transpose, device)`.
    """

    @staticmethod
    def forward(
        context: Any, values: Tensor, operator: Linear, transpose: Linear, device: torch.device
    ) -> Tensor:
        context.reverse = transpose, operator, device
        result = operator(values.detach().to(device, torch.float32))
        return result.to(values).detach()  # autograd would forbid changing a view in place

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, None, None, None]:
        return LinearMap.apply(gradient, *context.reverse), None, None, None
