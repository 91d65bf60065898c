"""MS-D by concatenating and convolving: slow, and the reference for the fast forms."""

import torch
import torch.nn.functional as F
from torch import Tensor

from tomosr.networks.msd.layout import dilation, symmetric_indices
from tomosr.networks.msd.network import MSD


def plain_msd(network: MSD, images: Tensor) -> Tensor:
    planes = images
    for layer, kernels in enumerate(network.weight.split(network.reads.sum(1).tolist())):
        step = dilation(layer)
        padded = _mirror(planes, step)
        new = F.conv2d(padded, kernels.view(1, -1, 3, 3), network.bias[layer, None], dilation=step)
        planes = torch.cat([planes, new.relu()], 1)
    return F.conv2d(planes, network.output_weight[:, :, None, None], network.output_bias)


def _mirror(planes: Tensor, margin: int) -> Tensor:
    rows, columns = (torch.from_numpy(symmetric_indices(size, margin)) for size in planes.shape[2:])
    return planes.index_select(2, rows.to(planes.device)).index_select(3, columns.to(planes.device))
