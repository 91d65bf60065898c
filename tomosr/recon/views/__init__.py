"""Filling in views with no training."""
