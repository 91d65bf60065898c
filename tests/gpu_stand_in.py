"""Two stand-in GPUs, `cuda:0` and `cuda:1`, that compute on the CPU but keep CUDA's rules.

Their tensors refuse to mix with other devices' or to become NumPy arrays, their memory can run
out, each thread has its own current device, and a forked process cannot use them. They show
nothing about CUDA's kernels, streams or speed.

A build of torch without CUDA cannot make a CUDA tensor. So to torch's C++ these are tensors on
`meta:0` and `meta:1`, whose every operation comes back to `StandInGpus.run`.
"""

import os
import sys
import threading
import weakref
from contextlib import ExitStack, contextmanager
from types import SimpleNamespace

import numpy as np
import torch
import torchmetrics  # noqa: F401 (it must be there to be patched)
from torch.utils._python_dispatch import TorchDispatchMode, return_and_correct_aliasing
from torch.utils._pytree import tree_leaves, tree_map, tree_map_only

aten = torch.ops.aten
CPU, TENSOR = torch.device("cpu"), torch.tensor
FACTORIES = "arange empty eye full hann_window linspace ones rand randint randn randperm zeros"
LIKE = "empty_like full_like ones_like rand_like randn_like zeros_like"
TAKE_HOST_INDICES = (aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_)


class GpuTensor(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl
    is_cuda, is_cpu, is_meta = True, False, False

    def __new__(cls, host, gpu):
        with torch.inference_mode(host.is_inference()):
            tensor = cls._make_wrapper_subclass(
                cls,
                host.shape,
                host.stride(),
                host.storage_offset(),
                dtype=host.dtype,
                device=torch.device("meta", gpu),
            )
        torch._C._set_conj(tensor, host.is_conj())
        torch._C._set_neg(tensor, host.is_neg())
        tensor.host, tensor.gpu = host, gpu
        return tensor

    @classmethod
    def __torch_dispatch__(cls, operation, types, args=(), kwargs=None):
        return StandInGpus.active.run(operation, args, kwargs or {})

    @property
    def device(self):
        return torch.device("cuda", self.gpu)

    def __repr__(self):
        return f"{self.host} on {self.device}"

    def __format__(self, form):
        return format(self.host, form)

    def __getitem__(self, key):
        return super().__getitem__(_as_indices(key))

    def __setitem__(self, key, value):
        super().__setitem__(_as_indices(key), value)

    def __reduce_ex__(self, protocol):
        return self.host.__reduce_ex__(protocol)

    def __deepcopy__(self, memo):
        copy = self.detach().clone()
        is_parameter = isinstance(self, torch.nn.Parameter)
        return torch.nn.Parameter(copy, self.requires_grad) if is_parameter else copy

    def __dlpack__(self, **options):
        if StandInGpus.active.current != self.gpu:
            raise BufferError(f"{self.device} is exported while it is not the current device")
        return self.host.__dlpack__(**options)

    def __dlpack_device__(self):
        return self.host.__dlpack_device__()

    def numpy(self, *, force=False):
        if not force:
            raise TypeError(f"can't convert {self.device} device type tensor to numpy")
        return self.host.numpy().copy()

    def tolist(self):
        return self.host.tolist()

    def new_tensor(self, data, dtype=None, device=None):
        return torch.tensor(data, dtype=dtype or self.dtype, device=device or self.device)


def _as_indices(key):
    """torch would make these on the meta device, which holds no values."""
    if isinstance(key, tuple):
        return tuple(map(_as_indices, key))
    return torch.as_tensor(key) if isinstance(key, list | range | np.ndarray) else key


class Mode(TorchDispatchMode):
    """Also sees the operations that make a tensor from nothing."""

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        if not types and not kwargs and operation.overloadpacket is not aten.to:
            return operation(*args)  # plainly the host's, and most are
        return StandInGpus.active.run(operation, args, kwargs or {})


class StandInGpus:
    """Set `capacity` (bytes), `hidden` (bytes that are taken but reported free) or `fault`.

    `used` has the GPUs that were computed on, `operations` what ran there, and `peak` the most
    bytes held at once.
    """

    active = None

    def __init__(self):
        self.capacity, self.hidden, self.fault = 10**10, 0, None
        self.used, self.operations, self.peak, self.allocated = set(), set(), 0, 0
        self._thread, self._process = threading.local(), os.getpid()

    @property
    def current(self):
        return getattr(self._thread, "current", 0)

    def run(self, operation, args, kwargs):
        if operation.overloadpacket in (aten.to, aten.type_as):  # whole only in inference mode
            with Mode():
                return operation.decompose(*args, **kwargs)
        tensors = [each for each in tree_leaves((args, kwargs)) if isinstance(each, torch.Tensor)]
        sources = [each.gpu for each in tensors if isinstance(each, GpuTensor)]
        target = kwargs.get("device")
        to_gpu = target is not None and target.type == "meta" and target.index is not None
        if not sources and not to_gpu:
            return operation(*args, **kwargs)
        if self.fault or os.getpid() != self._process:
            raise RuntimeError(self.fault or "Cannot re-initialize CUDA in forked subprocess.")
        _check_one_device(operation, args, tensors)

        host_args, host_kwargs = tree_map_only(GpuTensor, lambda each: each.host, (args, kwargs))
        result = operation(*host_args, **host_kwargs | ({"device": CPU} if to_gpu else {}))
        if target == CPU:
            return result
        gpu = target.index if to_gpu else sources[0]
        self.used.add(gpu)
        self.operations.add(operation.overloadpacket.__name__)
        given = {id(getattr(each, "host", each)): each for each in tensors}

        def on_gpu(host):
            if operation._schema.is_mutable and id(host) in given:
                return given[id(host)]
            self._count(host.untyped_storage())
            return GpuTensor(host, gpu)

        result = tree_map_only(torch.Tensor, on_gpu, result)
        if torch.Tag.inplace_view in operation.tags:
            return return_and_correct_aliasing(operation, args, kwargs, result)
        return result

    def _count(self, storage):
        if hasattr(storage, "is_counted"):
            return
        size = storage.nbytes()
        if self.allocated + size > self.capacity - self.hidden:
            raise torch.OutOfMemoryError(f"CUDA out of memory. Tried to allocate {size} bytes.")
        storage.is_counted = True
        self.allocated += size
        self.peak = max(self.peak, self.allocated)
        weakref.finalize(storage, self._free, size)

    def _free(self, size):
        self.allocated -= size

    def _index(self, device):
        if not isinstance(device, int | None):
            device = torch.device(device).index
        if device not in (0, 1, None):
            raise RuntimeError("CUDA error: invalid device ordinal")
        return self.current if device is None else device

    def _disguised(self, value):
        if isinstance(value, str | torch.device) and str(value).startswith("cuda"):
            return torch.device("meta", self._index(value))
        return value

    @contextmanager
    def installed(self, patch):
        """`patch` is a pytest MonkeyPatch, which undoes this."""

        def run_in_mode(thread, run=threading.Thread.run):
            with ExitStack() as stack:
                if not thread.name.startswith("tomosr"):  # that pool outlives the test
                    torch._C._push_on_torch_dispatch_stack(Mode())
                    stack.callback(torch._C._pop_torch_dispatch_stack, None)
                run(thread)

        patch.setattr(StandInGpus, "active", self)
        patch.setattr(threading.Thread, "run", run_in_mode)
        patch.setattr(torch.__future__, "_overwrite_module_params_on_conversion", True)
        patch.setattr(torch.nn.utils.clip_grad, "_device_has_foreach_support", lambda _: True)
        self._patch_factories(patch)
        self._patch_cuda(patch)
        with Mode():
            yield self

    def _patch_factories(self, patch):
        def disguising(function):
            def call(*args, **kwargs):
                args, kwargs = tree_map(self._disguised, (args, kwargs))
                return function(*args, **kwargs)

            return call

        def by_way_of_the_host(function):
            def call(data, *args, device=None, **kwargs):
                return function(data, *args, **kwargs).to(device=device)

            return call

        places = [(torch, name) for name in f"{FACTORIES} {LIKE}".split()]
        places += [(torch.fft, "fftfreq"), (torch.fft, "rfftfreq"), (torch.Tensor, "to")]
        places += [(torch.Tensor, f"new_{name}") for name in ("empty", "full", "ones", "zeros")]
        for owner, name in places:
            patch.setattr(owner, name, disguising(getattr(owner, name)))
        patch.setattr(torch, "as_tensor", by_way_of_the_host(torch.as_tensor))
        for name, module in list(sys.modules.items()):  # torchmetrics imports it by name
            if name.startswith("torch") and getattr(module, "__dict__", {}).get("tensor") is TENSOR:
                patch.setattr(module, "tensor", by_way_of_the_host(TENSOR))
        patch.setattr(torch.Tensor, "cuda", lambda tensor, device="cuda": tensor.to(device))

    def _patch_cuda(self, patch):
        def set_device(device):
            self._thread.current = self._index(device)

        @contextmanager
        def on(device):
            before = self.current
            set_device(device)
            try:
                yield
            finally:
                set_device(before)

        answers = {
            "is_available": lambda: True,
            "device_count": lambda: 2,
            "current_device": lambda: self.current,
            "set_device": set_device,
            "device": on,
            "get_device_name": lambda device=None: f"Stand-in {self._index(device)}",
            "get_device_capability": lambda device=None: (6, 1),
            "is_bf16_supported": lambda **_: False,
            "mem_get_info": lambda device=None: (self.capacity - self.allocated, self.capacity),
            "memory_allocated": lambda device=None: self.allocated,
            "memory_reserved": lambda device=None: self.allocated,
            "current_stream": lambda device=None: SimpleNamespace(synchronize=lambda: None),
            "synchronize": lambda device=None: None,
            "empty_cache": lambda: None,
            "get_rng_state_all": list,
        }
        for name, answer in answers.items():
            patch.setattr(torch.cuda, name, answer)


def _check_one_device(operation, args, tensors):
    """As CUDA does: only copies, single numbers and indices may come from the host."""
    if operation.overloadpacket in (
        aten.copy_,
        aten._to_copy,
        aten._has_compatible_shallow_copy_type,
    ):
        return
    if operation.overloadpacket in TAKE_HOST_INDICES and isinstance(args[0], GpuTensor):
        tensors = [each for each in tensors if not any(each is index for index in args[1])]
    changed = args[0] if operation._schema.is_mutable and args else None
    devices = {str(each.device) for each in tensors if each.ndim or each.is_cuda or each is changed}
    if len(devices) > 1:
        raise RuntimeError(
            f"Expected all tensors to be on the same device, but {operation} got {sorted(devices)}"
        )
