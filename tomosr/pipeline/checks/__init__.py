"""Judging a finished scan by its images. Nothing here changes the scan."""
