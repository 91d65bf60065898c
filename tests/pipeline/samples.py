"""Exact line integrals of a lumpy sample, and ways to spoil them."""

from dataclasses import replace

import numpy as np

from tomosr.geometry import Geometry, Scan
from tomosr.simulate.shapes import Ellipsoid, line_integrals


def circle(beam="parallel", views=90, rows=4, columns=64, span=360, **keys):
    """One pixel is 1 mm at the axis."""
    angles, pixel = np.arange(views) * span / views, 1 if beam == "parallel" else 2
    keys = {"source_origin": 2 * columns, "source_detector": 4 * columns} | keys
    return Geometry.circular(
        beam=beam, angles=angles, n_rows=rows, n_columns=columns, pixel=pixel, **keys
    )


def lumpy(geometry, width=0.72, lumps=25, drift=None):
    """A rod `width` of the view wide, with lumps. `drift` moves each view's picture."""
    rng, radius = np.random.default_rng(0), width * geometry.n_columns / 2
    shapes = [Ellipsoid((0, 0, 0), (50 * radius, radius, 0.9 * radius), 0.4 / radius)]
    reach, size = np.array([geometry.n_rows, radius, radius]), min(radius, geometry.n_columns / 2)
    for _ in range(lumps):
        place = rng.uniform(-0.55, 0.55, 3) * reach
        shapes.append(Ellipsoid(place, rng.uniform(0.06, 0.2, 3) * size, 0.5 / radius))
    true = geometry
    if drift is not None:
        source, detector, u, v = geometry.parts
        detector = detector - drift[:, :1] * u - drift[:, 1:] * v
        true = replace(geometry, vectors=np.hstack([source, detector, u, v]))
    return Scan(geometry, line_integrals(shapes, true, 2 if geometry.n_columns < 200 else 1))


def noisy(scan, photons):
    counts = np.random.default_rng(1).poisson(photons * np.exp(-scan.projections))
    return replace(scan, projections=-np.log(counts / photons).astype(np.float32))


def hardened(scan, spread=1.0):
    """As a beam of three energies would see it."""
    p, soft = scan.projections, 1 + spread
    light = 0.4 * np.exp(-p * soft) + 0.35 * np.exp(-p) + 0.25 * np.exp(-p / soft)
    return replace(scan, projections=-np.log(light))
