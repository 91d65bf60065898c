"""A made-up sample: a few structures within an outline, perhaps in a tube."""

import numpy as np
import torch
from torch import Tensor

from tomosr.simulate.materials import structures
from tomosr.simulate.materials.space import Space, log_uniform

# How often each is drawn.
STRUCTURES = {
    structures.blobs: 6,
    structures.grains: 3,
    structures.parts: 3,
    structures.specks: 2,
    structures.sheets: 2,
    structures.foam: 1.5,
    structures.fibres: 1.5,
    structures.cracks: 1.5,
    structures.layers: 1,
    structures.vessels: 1,
}


def random_sample(space: Space, fills_the_grid: bool, is_plain: bool = False) -> Tensor:
    """Attenuation at the points of `space`, about 1 in the sample's main phase.

    A plain one has few structures, and no fine texture within its phases.
    """
    rng, kinds, odds = space.rng, list(STRUCTURES), np.array(list(STRUCTURES.values()))
    values = torch.ones(space.shape)
    for number in range(
        rng.choice([1, 2, 3, 4], p=[0.6, 0.4, 0, 0] if is_plain else [0.35, 0.35, 0.2, 0.1])
    ):
        share, value = kinds[rng.choice(len(kinds), p=odds / odds.sum())](space)
        if number == 0 and share.mean() > 0.04 and share.ndim and rng.random() < 0.25:
            values = share  # the structure alone, in air
            continue
        if number > 0 and rng.random() < 0.4:  # only in a part of the sample
            region = space.field(space.random_metric(space.width * rng.uniform(0.2, 0.7)))
            share = share * space.inside(space.depth(region))
        values = values + share * (value - values)
    values = values * _texture(space, is_plain)
    radius = rng.uniform(0.85, 1) if fills_the_grid else rng.triangular(0.55, 0.98, 0.98)
    values = _outlined(space, values, radius * space.width / 2)
    if not values.max() > 0.01:  # a pore swallowed it all, and errors are relative to the sample
        return random_sample(space, fills_the_grid, is_plain)
    # Without good flats, air is neither quite 0 nor quite even.
    haze = rng.normal() + 0.5 * space.field(space.random_metric(space.width))
    return values + haze * (log_uniform(rng, 0.0005, 0.05) * values.square().mean().sqrt())


def _texture(space: Space, is_plain: bool) -> Tensor:
    """A factor near 1, with soft gradients and with detail that is too fine to have edges."""
    rng, exponent = space.rng, torch.zeros(space.shape)
    scales = [((15, space.width), 0.2), ((3, 15), 0.2), ((1.2, 3), 0.25)]
    for lengths, strongest in scales[:1] if is_plain else scales:
        if rng.random() < 0.35:
            field = space.field(space.random_metric(log_uniform(rng, *lengths)), 0.4)
            exponent.add_(field, alpha=log_uniform(rng, 0.01, strongest))
    return exponent.exp_()


def _outlined(space: Space, values: Tensor, radius: float) -> Tensor:
    rng = space.rng
    centre = rng.uniform(-0.7, 0.7, 2) * (space.width / 2 - radius)
    depth = radius - space.radius(centre) + space.along(np.array([rng.normal(0, 0.03), 0, 0]))
    outline, kind = depth, rng.random()
    if kind < 0.4:
        bumps = space.field(
            space.random_metric(radius * rng.uniform(0.5, 1.5)), rng.uniform(0, 0.7)
        )
        outline = depth - (bumps + 1).clamp_(min=0) * (radius * log_uniform(rng, 0.03, 0.2))
    elif kind < 0.6:
        for turn in rng.uniform(0, 2 * np.pi) + np.pi / 2 * np.arange(rng.integers(1, 5)):
            normal = np.array([rng.normal(0, 0.1), np.sin(turn), np.cos(turn)])
            outline = outline.minimum(radius * rng.uniform(0.55, 0.8) - space.along(normal))
    values = values * space.inside(outline)
    if rng.random() < 0.35:  # a shell around the sample, or a tube that holds it
        wall = outline if rng.random() < 0.4 else depth
        share = space.inside(wall) - space.inside(wall - log_uniform(rng, 0.8, 0.15 * radius))
        values = values + share * (log_uniform(rng, 0.2, 2.5) - values)
    return values
