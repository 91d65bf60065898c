"""Optional removal of bright spots and of rings from line integrals."""
