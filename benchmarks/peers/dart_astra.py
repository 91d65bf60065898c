"""ASTRA's CPU projector behind the interface that DART uses, to time the same iterations on it."""

import astra
import numpy as np
import torch

from tomosr.operators.projector import Projector


class AstraCpuProjector(Projector):
    """One slice of a fan beam, with the paper's detector supersampling: a ray for each voxel.

    ASTRA follows whole rays, so it cannot spend less on a part of the grid.
    """

    device = torch.device("cpu")

    def __init__(self, geometry, grid, backend="cpu", memory=None):
        super().__init__(geometry, grid, "cpu", memory)
        self.voxel = grid.voxel_size[2]
        self.rays = round(geometry.pixel[1] / geometry.magnification / self.voxel)
        self.mask, self.matrices = None, {}

    def restricted(self, mask):
        part = AstraCpuProjector(self.geometry, self.grid)
        part.mask, part.matrices = torch.from_numpy(mask), self.matrices
        return part

    def engine(self, device=None):
        return self

    def zeros(self, n_channels):
        return torch.zeros(n_channels, *self.grid.shape)

    def pack(self, volumes):
        if self.mask is None:
            return volumes.clone()
        return self.zeros(1).masked_scatter_(self.mask, volumes)

    def unpack(self, packed):
        return packed if self.mask is None else packed[:, self.mask]

    def project(self, packed, views):
        fine = torch.from_numpy(self._matrix(views).FP(packed[0, 0].numpy()))
        return self.voxel * fine.view(1, len(fine), 1, -1, self.rays).mean(4)

    def add_transpose(self, packed, projections, views):
        fine = projections[0, :, 0].repeat_interleave(self.rays, 1) * (self.voxel / self.rays)
        packed += torch.from_numpy(self._matrix(views).BP(fine.numpy()))

    def _matrix(self, views):
        if (views.start, views.stop) not in self.matrices:
            some = self.geometry.select(views).moved(np.negative(self.grid.center))
            fine = some.resampled(1, self.rays * some.n_columns)
            # In voxels, with y turned over, as ASTRA's row 0 is at the top.
            vectors = np.hstack(fine.parts[:3, :, :2] * (1, -1)) / self.voxel
            rays = astra.create_proj_geom("fanflat_vec", fine.n_columns, vectors)
            grid = astra.create_vol_geom(*self.grid.shape[1:])
            projector = astra.create_projector("line_fanflat", rays, grid)
            self.matrices[views.start, views.stop] = astra.OpTomo(projector)
        return self.matrices[views.start, views.stop]
