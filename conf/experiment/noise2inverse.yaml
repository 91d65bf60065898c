# @package _global_
# Noise2Inverse: denoising learned from a noisy scan alone.
defaults:
  - override /data: noise2inverse
  - override /model: msd
  - override /phantom: noisy_foam

method: noise2inverse
trainer:
  max_time: 3m
