"""Running a network in the precision and memory layout that the hardware is fastest at."""

import torch
from torch import Tensor, nn

from tomosr.networks.base import trait

PRECISIONS = ("auto", "float32", "bfloat16")


def has_bfloat16(device: torch.device) -> bool:
    """Whether the hardware computes in bfloat16; emulating it is slower than float32."""
    if device.type == "cuda":
        return torch.cuda.get_device_capability(device) >= (8, 0)
    probes = ("_is_avx512_bf16_supported", "_is_amx_tile_supported")
    return device.type == "cpu" and any(getattr(torch.cpu, name, bool)() for name in probes)


def run_network(network: nn.Module, inputs: Tensor, precision: str = "auto") -> Tensor:
    """`network(inputs)` as float32. Standardise the inputs first: bfloat16 keeps only 8 bits."""
    suited = trait(network, "suits_bfloat16")
    if suited and inputs.ndim in (4, 5):
        layout = torch.channels_last if inputs.ndim == 4 else torch.channels_last_3d
        inputs = inputs.to(memory_format=layout)  # `contiguous` would skip a single channel
    if precision == "bfloat16" or (precision == "auto" and suited and has_bfloat16(inputs.device)):
        with torch.autocast(inputs.device.type, torch.bfloat16):
            return network(inputs).float()
    return network(inputs)
