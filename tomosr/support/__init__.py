"""Errors, files, memory, progress and the cache: what every layer needs."""
