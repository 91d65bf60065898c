# A narrow U-net for each gap, which learns in minutes. nn2, nn4, nn8 and nn2_ana are the paper's.
name: view_unet
inputs: aligned    # aligned corrects the analytic interpolation; or nn2 | nn4 | nn8 | nn2+ana
width: 16          # channels at the finest level
levels: 3          # each one more doubles how far a feature may move between views
optimizer: adam    # adam, with a cosine schedule | sgd, with the paper's
lr: 0.004          # the highest learning rate
mse_fraction: 1.0  # the share of training that minimises MSE; the rest, L1 with MS-SSIM
precision: auto    # auto | float32 | bfloat16
