"""SOAP (Vyas et al., 2024): Adam in the eigenbases of each weight tensor's gradients.

Neighbouring voxels are nearly alike, so a convolution's gradient is dominated by a few directions.
Adam is slow along the others, which hold the detail.
"""

from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch import Tensor

BASIS_EVERY = 10  # steps
MAX_STEP = 3  # learning rates, as the variances lag behind a basis that has just turned


class SOAP(torch.optim.Optimizer):
    """A weight is taken as (output, input, tap). Vectors get plain Adam, and no decay."""

    def __init__(self, parameters: Iterable[Tensor], lr: float, weight_decay: float = 0.0) -> None:
        super().__init__(parameters, {"lr": lr, "betas": (0.9, 0.99), "weight_decay": weight_decay})

    @torch.no_grad()
    def step(self, closure: Any = None) -> Any:
        with torch.enable_grad():
            loss = closure() if closure else None
        for group in self.param_groups:
            for each in group["params"]:
                if each.grad is not None:
                    if each.ndim > 1:
                        each.mul_(1 - group["lr"] * group["weight_decay"])
                    each.sub_(self._direction(each, *group["betas"]), alpha=group["lr"])
        return loss

    def _direction(self, weight: Any, first: float, second: float) -> Tensor:
        state, grad = self.state[weight], weight.grad.nan_to_num()
        grad = grad.flatten(2) if grad.ndim > 2 else grad
        sides = grad.shape if grad.ndim > 1 else ()
        if "count" not in state:  # also when a run that Adam began is resumed
            state.clear()
            state |= {"count": 0, "mean": torch.zeros_like(grad), "square": torch.zeros_like(grad)}
            state["covariances"] = [grad.new_zeros(side, side) for side in sides]
            state["bases"] = [torch.eye(side, device=grad.device) for side in sides]
        count = state["count"] = state["count"] + 1
        bases = state["bases"]
        for axis, covariance in enumerate(state["covariances"]):
            rows = grad.movedim(axis, 0).flatten(1)
            covariance.lerp_(rows @ rows.T, 1 - second if count > 50 else 0.1)
            if count <= 2 or count % BASIS_EVERY == 0:
                scaled = (covariance / (covariance.trace() + 1e-30)).nan_to_num(0, 0, 0)
                if count <= 2:
                    bases[axis] = torch.linalg.eigh(scaled.double())[1].flip(1).to(grad)
                else:  # one step of the power method
                    bases[axis] = torch.linalg.qr(scaled @ bases[axis] + 1e-12 * bases[axis])[0]
        mean = _in_bases(state["mean"].lerp_(grad, 1 - first), bases) / (1 - first**count)
        square = state["square"].lerp_(_in_bases(grad, bases) ** 2, 1 - second)
        step = (mean / ((square / (1 - second**count)).sqrt() + 1e-10)).clamp(-MAX_STEP, MAX_STEP)
        return _in_bases(step, [each.T for each in bases]).reshape(weight.shape)


def _in_bases(tensor: Tensor, bases: Sequence[Tensor]) -> Tensor:
    for basis in bases:  # each turn takes the first axis, and puts it last
        tensor = tensor.movedim(0, -1) @ basis
    return tensor
