"""Frames on disk: images, HDF5 and NumPy files."""
