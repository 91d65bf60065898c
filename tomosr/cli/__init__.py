"""The commands, one file each. Hydra appears only here."""
