"""Corrections of line integrals that a description may ask for."""
