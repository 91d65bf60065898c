"""One folder a method, with its LightningModule beside its LightningDataModule."""
