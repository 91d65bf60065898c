# @package _global_
# Learn the whole views between those of a sparse cone-beam scan.
defaults:
  - override /data: trajectory
  - override /model: view_unet
  - override /phantom: head
method: trajectory
trainer: {max_time: 3m}
