"""Noise2Inverse."""
