"""Projection of flat slices through their spectra, which takes N^2 log N steps and not N^3."""
