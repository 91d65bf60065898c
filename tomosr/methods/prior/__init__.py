"""`experiment=prior`: training the network of `recon=learned`."""
