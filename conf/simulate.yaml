defaults:
  - hydra_settings
  - _self_
  - phantom: foam

output: ???       # a folder, for the scans and the true volume
seed: null        # short for phantom.seed
overwrite: false  # replace files that are already there
