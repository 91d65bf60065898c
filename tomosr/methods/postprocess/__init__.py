"""A 2D network after FDK."""
