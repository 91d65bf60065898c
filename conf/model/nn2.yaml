# The nn2 of Ernst et al.: a view from its two neighbours. Keys: see view_unet.yaml.
name: view_unet
inputs: nn2
width: 64
levels: 5
optimizer: sgd
lr: 0.006
mse_fraction: 0.5
precision: auto
