"""Super-resolution DART (van Aarle et al.)."""
