"""Differentiable projection and FDK, on a CPU or an ASTRA back end."""
