"""One training run: its Trainer, its loggers and its results."""
