"""The mixed-scale dense network, and its kernels."""
