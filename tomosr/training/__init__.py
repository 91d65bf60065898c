"""What all methods share: the base module and DataModule, callbacks, checkpoints, tiling."""
