# @package _global_
# UDNN as Bellos et al. train it. It wants a GPU.
defaults:
  - override /data: udnn
  - override /model: udnn_paper
  - override /phantom: pin
method: udnn
data: {views: 11, columns: null, batch_size: 10, steps_per_epoch: 864}
trainer: {max_time: null, max_epochs: 60, patience: null}
