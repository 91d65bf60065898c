"""Hydra config groups, installed as tomosr.conf."""
