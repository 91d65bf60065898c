"""LightningDataModules: each method's samples."""
