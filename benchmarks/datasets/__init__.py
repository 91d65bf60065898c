"""The real and simulated scans that the benchmarks run on."""
