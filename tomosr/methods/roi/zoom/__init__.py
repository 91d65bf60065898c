"""From a zoom as it was scanned to training targets that lie on the overview's voxels."""
