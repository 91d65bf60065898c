"""From detector counts to clean, calibrated line integrals."""
