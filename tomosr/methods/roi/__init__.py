"""Region-of-interest super-resolution (Hendriksen et al.)."""
