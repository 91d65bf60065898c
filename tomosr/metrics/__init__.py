"""How close a volume is to its reference."""
