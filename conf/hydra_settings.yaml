# Every command includes this. tomosr keeps its own logs and folders, so Hydra's are off.
defaults:
  - override /hydra/hydra_logging: none
  - override /hydra/job_logging: none

hydra:
  output_subdir: null
  run: {dir: .}
  sweep:
    dir: ${oc.select:output,runs}
    subdir: ""
