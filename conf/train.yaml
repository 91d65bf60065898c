defaults:
  - hydra_settings
  - _self_
  - data: ???
  - model: auto
  - phantom: ???
  - recon: fdk
  - trainer: default
  - callbacks: null
  - logger: null
  - experiment: roi
  - launcher: null
  - search: null

method: ???       # set by the experiment: the LightningModule's name in a checkpoint
init: null        # a trained run to start from, to fine-tune it; its keys become the defaults
seed: 0           # for the weights and the samples
output: runs/${method}-${now:%Y%m%d-%H%M%S}  # the run's folder
check: warn       # test each scan against its own views: warn | strict (refuse) | off
overwrite: false  # replace a run that is already there
resume: false     # go on from the run's last checkpoint
backend: auto     # auto | cpu | astra
memory: null      # such as 8GB; by default half of what is free
callbacks: {}     # further Lightning callbacks: callbacks.NAME._target_=CLASS, and its arguments
logger: {}        # further Lightning loggers, likewise; or logger=csv
