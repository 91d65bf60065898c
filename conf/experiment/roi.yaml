# @package _global_
# Sharpen an overview with what a zoomed scan of part of the sample shows.
defaults:
  - override /data: roi
  - override /phantom: foam

method: roi
trainer:
  max_time: 3m
