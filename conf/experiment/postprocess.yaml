# @package _global_
# A 2D network cleans the slices of Hann FDK: slower than NN-FDK, and more accurate.
# With recon=tv it corrects total variation instead, which is more accurate still.
defaults:
  - override /data: postprocess
  - override /model: auto  # MS-D of depth 30
  - override /phantom: fourshape

method: postprocess
trainer:
  max_time: 3m
