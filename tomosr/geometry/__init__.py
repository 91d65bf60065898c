"""Where rays and voxels lie, and the data that goes with them. NumPy only."""

from tomosr.geometry.grid import Grid
from tomosr.geometry.rays import Geometry
from tomosr.geometry.scan import LazyProjections, Scan
from tomosr.geometry.volume import Volume

__all__ = ["Geometry", "Grid", "LazyProjections", "Scan", "Volume"]
