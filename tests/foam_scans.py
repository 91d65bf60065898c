"""A small foam, and scans of it in any geometry, for the region-of-interest tests."""

from functools import cache

import numpy as np
from scipy.spatial.transform import Rotation

from tomosr.geometry import Geometry, Scan
from tomosr.simulate.phantoms.foam import Foam
from tomosr.simulate.spheres import project_spheres

FOAM = Foam(size=56, largest=5)
VOXEL = FOAM.voxel


def geometry(zoom, n_rows, n_columns, beam="cone", views=120, **keys):
    arc = 180 if beam == "parallel" else 360
    pixel = VOXEL / zoom if beam == "parallel" else VOXEL
    if beam != "parallel":
        keys |= {"source_origin": 10 / zoom, "source_detector": 10}
    angles = np.arange(views) * arc / views
    return Geometry.circular(
        beam=beam, angles=angles, n_rows=n_rows, n_columns=n_columns, pixel=pixel, **keys
    )


@cache
def overview(beam="cone", n_rows=56):
    return FOAM.scan(geometry(1, n_rows, 56, beam, views=90))


def misplaced_scan(stated, shift=(0, 0, 0), degrees=(0, 0, 0), scale=1.0):
    """What the scan shows at p is the foam at shift + scale R p. The voids move, not the rays."""
    turn = Rotation.from_rotvec(degrees[::-1], degrees=True)
    spheres = FOAM.spheres.copy()
    spheres[:, :3] = turn.inv().apply(spheres[:, :3] - np.multiply(shift[::-1], VOXEL))
    spheres *= np.array([1 / scale] * 4 + [scale])
    return Scan(stated, project_spheres(spheres, stated))
