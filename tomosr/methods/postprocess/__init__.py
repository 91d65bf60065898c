"""A 2D network after FDK or total variation."""
