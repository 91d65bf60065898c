"""The structures that a made-up material is built from.

Each function returns the share of every point that its structure covers, and the structure's
attenuation. The surrounding matrix has about 1, and air has 0.
"""

import numpy as np
import torch
from torch import Tensor

from tomosr.simulate.materials.space import PERIOD, Cells, Space, log_uniform

Structure = tuple[Tensor, Tensor | float]


def blobs(space: Space) -> Structure:
    """Pores or inclusions with curved walls, from a few small ones to a connected half."""
    rng, metric = space.rng, space.random_metric(_length(space, 2.5))
    level = space.field(metric, rng.choice([0, 0.3, 0.7])) - rng.uniform(-0.5, 2.0)
    return space.inside(space.depth(level)), _attenuation(rng)


def sheets(space: Space) -> Structure:
    """Curved walls of even thickness, down to less than a voxel."""
    rng, length = space.rng, _length(space, 8)
    depth = space.depth(space.field(space.random_metric(length)) - rng.uniform(0, 1.2))
    return _within(space, depth, log_uniform(rng, 0.3, 0.12 * length)), _attenuation(rng)


def cracks(space: Space) -> Structure:
    """Rough, thin gaps that taper and end."""
    rng, length = space.rng, _length(space, 20)
    depth = space.depth(space.field(space.random_metric(length), 0.7))
    opening = (space.field(space.random_metric(length)) - rng.uniform(-0.5, 0.7)).clamp_(0, 1)
    return _within(space, depth, opening * log_uniform(rng, 0.3, 2)), 0.0


def layers(space: Space) -> Structure:
    """Bedding or a laminate: flat or wound layers, of even or uneven thickness."""
    rng, period = space.rng, _length(space, 4)
    height = space.along(space.random_metric(1, (1, 1, 1))[0])
    if rng.random() < 0.3:
        height = space.radius(rng.normal(0, 0.3 * space.width, 2)).expand(space.shape)
    bends = space.field(space.random_metric(_length(space, 30))) * log_uniform(rng, 0.05, 4)
    phase = (height + bends) * (2 * np.pi / period)
    level = phase.sin() + rng.choice([0, 1]) * (phase * rng.uniform(0.2, 0.7)).sin()
    return space.inside(space.depth(level - rng.uniform(-0.5, 0.9))), _attenuation(rng)


def fibres(space: Space) -> Structure:
    """A bundle of nearly straight rods or tubes, or drilled holes."""
    rng, length = space.rng, _length(space, 4)
    metric = space.random_metric(length, (log_uniform(rng, 6, 100), 1, 1))
    if rng.random() < 0.4:
        metric = np.diag([0.01, 1, 1]) / length + rng.normal(0, 0.05, (3, 3)) / length
    cells = space.cells(metric, rng.uniform(0.3, 1), rng.choice([0, 0.1]))
    radii = _by_cell(cells, rng.uniform(0.25, 0.55) * rng.uniform(0.7, 1, PERIOD**3))
    depth = (radii - cells.nearest) * length
    if length > 10 and rng.random() < 0.25:
        return _within(space, depth, log_uniform(rng, 0.4, 0.08 * length)), _attenuation(rng)
    return space.inside(depth), _attenuation(rng)


def vessels(space: Space) -> Structure:
    """Winding struts or channels, along the lines where two random surfaces meet."""
    rng, length = space.rng, _length(space, 6)
    metric = space.random_metric(length)
    distance = space.field(metric).hypot(space.field(metric)) * (length / 2)
    return space.inside(log_uniform(rng, 0.6, 0.3 * length) - distance), _attenuation(rng)


def grains(space: Space) -> Structure:
    """Packed grains, round or angular, of one mineral or several, with pores between them."""
    rng, length = space.rng, _length(space, 4)
    cells = space.cells(space.random_metric(length), 1, rng.choice([0, 0.08, 0.18]))
    radii = _by_cell(cells, rng.uniform(0.4, 1) * rng.uniform(0.55, 1, PERIOD**3))
    from_wall = (cells.second - cells.nearest) / 2 - rng.uniform(-0.04, 0.07)
    share = space.inside(torch.minimum(radii - cells.nearest, from_wall) * length)
    minerals = np.exp(rng.normal(0, 0.35, 4))
    values = rng.choice(minerals, PERIOD**3, p=rng.dirichlet(np.full(4, 0.5)))
    values *= np.exp(rng.normal(0, log_uniform(rng, 0.003, 0.2), PERIOD**3))
    if rng.random() < 0.7:
        return torch.ones(()), share * _by_cell(cells, values) + rng.choice([0, 0, 0.4]) * (
            1 - share
        )
    return share, _by_cell(cells, values * log_uniform(rng, 1, 2))


def foam(space: Space) -> Structure:
    """Bubbles that press on each other, and leave thin walls."""
    rng, length = space.rng, _length(space, 6)
    cells = space.cells(space.random_metric(length), 1, rng.choice([0, 0.06]))
    radii = _by_cell(cells, rng.uniform(0.4, 1.3) * rng.uniform(0.5, 1, PERIOD**3))
    from_wall = (cells.second - cells.nearest) * (length / 2) - log_uniform(rng, 0.3, 0.12 * length)
    return space.inside(torch.minimum((radii - cells.nearest) * length, from_wall)), 0.0


def specks(space: Space) -> Structure:
    """Scattered small pores, dense particles, or faint spots."""
    rng, length = space.rng, _length(space, 8)
    cells = space.cells(space.random_metric(length), 1, 0)
    radii = np.exp(rng.normal(0, 0.5, PERIOD**3)) * log_uniform(rng, 0.8, 0.15 * length)
    depth = _by_cell(cells, radii.clip(max=0.4 * length)) - cells.nearest * length
    return space.inside(depth), rng.choice([0, log_uniform(rng, 1.5, 8), rng.uniform(0.7, 1.3)])


def parts(space: Space) -> Structure:
    """A few machined shapes: boxes, balls and cylinders, with flat faces and sharp corners."""
    rng, share = space.rng, torch.zeros(space.shape)
    for _ in range(rng.integers(1, 7)):
        size = log_uniform(rng, 2, 0.25 * space.width)
        metric = space.random_metric(size)
        centre = rng.uniform(-0.35, 0.35, 3) * [0, space.width, space.width]
        a, b, c = (space.along(row).sub_(row @ centre).abs_() for row in metric)
        round_or_square = [torch.hypot, torch.maximum]
        level = round_or_square[rng.integers(2)](round_or_square[rng.integers(2)](a, b), c)
        share = torch.maximum(share, space.inside((1 - level) * size))
    return share, _attenuation(rng)


def _length(space: Space, least: float) -> float:
    return log_uniform(space.rng, least, max(space.rng.choice([0.2, 0.5]) * space.width, 2 * least))


def _attenuation(rng: np.random.Generator) -> float:
    """Air, a light phase, a dense one, or one that hardly differs from the matrix."""
    choices = [0, rng.uniform(0.1, 0.9), log_uniform(rng, 1.2, 3.5), rng.uniform(0.85, 1.15)]
    return float(rng.choice(choices, p=[0.42, 0.2, 0.28, 0.1]))


def _within(space: Space, depth: Tensor, half: Tensor | float) -> Tensor:
    return space.inside(depth + half) - space.inside(depth - half)


def _by_cell(cells: Cells, values: np.ndarray) -> Tensor:
    return torch.from_numpy(values.astype(np.float32)[cells.seed.numpy()])
