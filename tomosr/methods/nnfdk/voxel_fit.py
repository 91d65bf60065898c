"""NN-FDK's training as a least-squares problem, and the search for a good start."""

import copy
from dataclasses import dataclass, replace

import torch
from pytorch_lightning.strategies import Strategy
from torch import Tensor

from tomosr.methods.nnfdk.levenberg import LevenbergMarquardt
from tomosr.networks.nnfdk import NNFDK

TRIAL_VOXELS, TRIAL_STEPS = 30_000, 50


@dataclass(frozen=True)
class VoxelFit:
    """The least-squares problem over the voxels of all ranks, in the network's own units."""

    network: NNFDK
    inputs: Tensor
    targets: Tensor
    strategy: Strategy

    @torch.no_grad()
    def squared_error(self) -> float:
        errors = [(t - self.network.respond(x)).square().sum() for x, t in self._blocks(8)]
        return float(self._total(torch.stack(errors).double().sum()))

    def normal_equations(self) -> tuple[Tensor, Tensor]:
        size = sum(each.numel() for each in self.network.parameters())
        sums = self.inputs.new_zeros(size + 1, size, dtype=torch.float64)
        for inputs, targets in self._blocks(1):
            outputs, jacobian = self.network.linearise(inputs)
            sums[:-1] += jacobian @ jacobian.T
            sums[-1] += jacobian @ (targets - outputs)
        sums = self._total(sums)
        return sums[:-1], sums[-1]

    def _blocks(self, scale: int) -> list[tuple[Tensor, Tensor]]:
        """Pieces that stay in a CPU's cache, and are short enough to sum in single precision."""
        size = scale * (2**16 if self.inputs.is_cuda else 2**12 * torch.get_num_threads())
        return list(zip(self.inputs.split(size, 1), self.targets.split(size), strict=True))

    def _total(self, sums: Tensor) -> Tensor:
        return self.strategy.reduce(sums, reduce_op="sum")


def start_from_best(problem: VoxelFit, starts: int, seed: int) -> None:
    """Fit random starts to a few of the voxels, and leave the network at the best of them.

    So small a network often ends in a poor minimum, and a few voxels are enough to tell.
    """
    network, generator = problem.network, torch.Generator().manual_seed(seed)
    stride = len(problem.targets) * getattr(problem.strategy, "world_size", 1) // TRIAL_VOXELS + 1
    inputs, targets = problem.inputs[:, ::stride], problem.targets[::stride]
    few = replace(problem, inputs=inputs.contiguous(), targets=targets.contiguous())
    trials = []
    for _ in range(starts):
        network.reset_parameters(generator)
        optimizer = LevenbergMarquardt(network.parameters())
        for _ in range(TRIAL_STEPS):
            optimizer.step(problem=few)
            if optimizer.finished:
                break
        trials.append((problem.squared_error(), copy.deepcopy(network.state_dict())))
    network.load_state_dict(min(trials, key=lambda trial: trial[0])[1])
