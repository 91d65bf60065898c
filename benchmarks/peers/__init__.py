"""Other libraries and plain reference implementations, behind tomosr's interfaces."""
