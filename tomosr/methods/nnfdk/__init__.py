"""NN-FDK (Lagerwerf et al.)."""
