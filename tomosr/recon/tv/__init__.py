"""Total-variation reconstruction."""
