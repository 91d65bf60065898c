"""The Levenberg-Marquardt optimiser, for least squares with few parameters."""

import math
from collections.abc import Callable, Iterable
from typing import Any, Protocol

import torch
from torch import Tensor
from torch.nn.utils import parameters_to_vector

FIRST_DAMPING = 1e5
DAMPING_FACTOR = 10
MAX_DAMPING = 1e20
MAX_REJECTIONS = 100
MIN_GRADIENT = 1e-8
MIN_GAIN, MAX_SLOW_STEPS = 1e-3, 20  # so many steps together must lower the error by this share


class LeastSquares(Protocol):
    """Sums over all samples, at the parameters' present values, with e = target - output."""

    def squared_error(self) -> float: ...

    def normal_equations(self) -> tuple[Tensor, Tensor]:
        """J'J and J'e in double precision, where J is the output's Jacobian."""
        ...


class LevenbergMarquardt(torch.optim.Optimizer):
    """Each `step` lowers the error if it can. `finished` is the reason to stop, if any."""

    def __init__(self, parameters: Iterable[Tensor]) -> None:
        # All state lives in the group, as plain numbers, which checkpoints keep.
        super().__init__(parameters, {"damping": FIRST_DAMPING, "mark": math.inf, "slow_steps": 0})
        self.finished: str | None = None

    @torch.no_grad()
    def step(  # type: ignore[override]
        self, closure: Callable[[], Any] | None = None, *, problem: LeastSquares
    ) -> float:
        """Returns the squared error after the step."""
        if closure is not None:
            closure()
        group = self.param_groups[0]
        start, error = parameters_to_vector(group["params"]), problem.squared_error()
        curvature, gradient = problem.normal_equations()
        if gradient.norm() < MIN_GRADIENT:
            self.finished = "the gradient has vanished"
            return error
        identity = torch.eye(len(start)).to(curvature)
        for rejections in range(MAX_REJECTIONS):
            factor, failed = torch.linalg.cholesky_ex(curvature + group["damping"] * identity)
            if not failed:
                self._assign(
                    start + torch.cholesky_solve(gradient[:, None], factor)[:, 0].to(start)
                )
                if (lower := problem.squared_error()) < error:
                    group["damping"] /= 1 if rejections else DAMPING_FACTOR
                    self._note_progress(lower)
                    return lower
            if group["damping"] >= MAX_DAMPING:
                break
            group["damping"] *= DAMPING_FACTOR
        self._assign(start)
        self.finished = "no step lowers the error"
        return error

    def _note_progress(self, error: float) -> None:
        group = self.param_groups[0]
        group["slow_steps"] += 1
        if error < (1 - MIN_GAIN) * group["mark"]:
            group |= {"mark": error, "slow_steps": 0}
        if group["slow_steps"] >= MAX_SLOW_STEPS:
            self.finished = "the error has stopped falling"

    def _assign(self, vector: Tensor) -> None:
        parameters = self.param_groups[0]["params"]
        parts = vector.split([each.numel() for each in parameters])
        for parameter, part in zip(parameters, parts, strict=True):
            parameter.copy_(part.view_as(parameter))
