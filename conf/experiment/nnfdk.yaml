# @package _global_
# NN-FDK: learned FDK filters, for few views or a low dose.
defaults:
  - override /data: nnfdk
  - override /model: nnfdk
  - override /phantom: fourshape

method: nnfdk
trainer:
  max_time: 3m  # Levenberg-Marquardt usually converges long before
  patience: 20  # validations, which is 100 steps
