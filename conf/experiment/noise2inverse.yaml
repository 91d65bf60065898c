# @package _global_
# Noise2Inverse: denoising learned from a noisy scan alone.
defaults:
  - override /data: noise2inverse
  - override /model: auto  # MS-D of depth 30
  - override /phantom: noisy_foam

method: noise2inverse
trainer:
  max_time: 3m
