"""Shared by the methods that apply a 2D network slice by slice."""
