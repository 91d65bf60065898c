from dataclasses import dataclass

import pytest
import torch

from tomosr.methods.nnfdk.levenberg import LevenbergMarquardt


@dataclass
class Rosenbrock:
    """Outputs (10 (y - x^2), x) against targets (0, 1): the error is 0 at (1, 1) alone."""

    point: torch.Tensor

    def errors(self):
        x, y = self.point
        return torch.stack([-10 * (y - x * x), 1 - x])

    def squared_error(self):
        return float(self.errors().square().sum())

    def normal_equations(self):
        jacobian = torch.tensor([[-20 * self.point[0], 10], [1, 0]], dtype=torch.float64)
        return jacobian.T @ jacobian, jacobian.T @ self.errors()


def start(point=(-1.2, 1)):
    problem = Rosenbrock(torch.tensor(point, dtype=torch.float64))
    return problem, LevenbergMarquardt([problem.point])


def test_it_only_descends_and_stops_at_the_minimum():
    problem, optimizer = start()
    errors = []
    while not optimizer.finished:
        errors.append(optimizer.step(problem=problem))
    assert errors == sorted(errors, reverse=True)
    assert len(errors) < 60
    assert problem.point.tolist() == pytest.approx([1, 1])
    assert "gradient" in optimizer.finished


def test_its_state_resumes_exactly():
    problem, optimizer = start()
    for _ in range(7):
        optimizer.step(problem=problem)
    other, resumed = start(problem.point.tolist())
    resumed.load_state_dict(optimizer.state_dict())
    assert resumed.step(problem=other) == optimizer.step(problem=problem)


def test_when_no_step_helps_it_stops_where_it_was():
    problem, optimizer = start()
    problem.squared_error = lambda: 1.0
    optimizer.step(problem=problem)
    assert "no step" in optimizer.finished
    assert problem.point.tolist() == [-1.2, 1]


def test_it_stops_once_gains_are_slight():
    problem, optimizer = start()
    errors, equations = iter(1 - 1e-6 * torch.arange(1000.0)), problem.normal_equations()
    problem.squared_error, problem.normal_equations = lambda: float(next(errors)), lambda: equations
    for _ in range(21):
        assert not optimizer.finished
        optimizer.step(problem=problem)
    assert "stopped falling" in optimizer.finished
