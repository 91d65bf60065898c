"""Shared by the methods that learn from poor scans paired with good volumes."""
