# @package _global_
# Trajectory upsampling as Ernst et al. train it. It wants a GPU.
defaults:
  - override /data: trajectory
  - override /model: nn2_ana
  - override /phantom: head
method: trajectory
data: {rows: null, columns: null, batch_size: 16, steps_per_epoch: 360}
phantom: {size: 256, rows: 256}
trainer: {max_time: null, max_epochs: 600, patience: null}
