# @package _global_
# The network of recon=learned, from made-up materials alone.
defaults:
  - override /data: prior
  - override /model: auto
  - override /phantom: null

method: prior
trainer:
  max_time: 100m
  patience: null  # most of the gain comes as the learning rate falls
