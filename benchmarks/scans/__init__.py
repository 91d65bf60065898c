"""Benchmarks of opening a scan: its checks and its corrections."""
