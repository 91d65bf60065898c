"""Phantoms, the scanner model and noise."""
