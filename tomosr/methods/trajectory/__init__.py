"""Cone-beam trajectory upsampling (Ernst et al.)."""
