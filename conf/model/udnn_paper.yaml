# The plain UDNN of Bellos et al., with the learning rates of their code. Keys: see udnn.yaml.
name: udnn
residual: false
widths: [64, 32]
first_kernel: [10, 17]
kernel: [7, 13]
lr: 0.001
output_lr: 0.0001
schedule: plateau
precision: auto
