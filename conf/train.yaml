defaults:
  - _self_
  - common
  - data: ???
  - model: auto
  - phantom: ???
  - recon: fdk
  - trainer: default
  - experiment: roi

method: ???       # set by the experiment: the LightningModule's name in a checkpoint
seed: 0           # for the weights and the samples
output: null      # the run's folder; by default a new one under runs/
overwrite: false  # replace a run that is already there
resume: false     # go on from the run's last checkpoint
