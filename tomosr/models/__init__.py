"""LightningModules: each method's loss, optimiser and application."""
