"""The sub-pixel method: a 3D network on the coarse voxels that gives the fine ones."""
