"""Noise2Inverse (Hendriksen, Pelt and Batenburg, 2020)."""
