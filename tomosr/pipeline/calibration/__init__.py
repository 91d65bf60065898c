"""Finding the geometry from the images: the axis, the direction, and the number of views."""
