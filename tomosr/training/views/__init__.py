"""Shared by the methods that fill in views."""
