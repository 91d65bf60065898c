# @package _global_
# Learn the missing rows of sinograms from a dense scan, for a time series of sparse ones.
defaults:
  - override /data: udnn
  - override /model: udnn
  - override /phantom: pin
method: udnn
trainer: {max_time: 3m}
