# A narrow UDNN that learns in minutes. udnn_paper and its variants are the paper's.
name: udnn
residual: true         # correct the cubic interpolation; false predicts normalised patches whole
widths: [32, 16]       # channels of the hidden layers
first_kernel: [10, 9]  # [views, columns]: an even and an odd number
kernel: [5, 5]         # of the other layers: odd numbers
lr: 0.002              # Adam's highest learning rate
output_lr: null        # the last layer's; null is the same
schedule: cosine       # cosine | plateau, which divides by 10 whenever validation worsens
precision: auto        # auto | float32 | bfloat16
