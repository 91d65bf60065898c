"""Benchmarks of how good each method's result is."""
