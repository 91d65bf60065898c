"""From a detector's counts to line integrals."""
