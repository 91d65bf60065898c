defaults:
  - hydra_settings
  - _self_

input: ???           # a volume
reference: ???       # the volume that it should be
output: runs/evaluate-${now:%Y%m%d-%H%M%S}  # a folder for metrics.json and comparison.png, or a .png
segmentation: false  # also score threshold and watershed segmentations
json: false          # print JSON instead of a table
overwrite: false     # replace a result that is already there
memory: null         # such as 8GB; by default half of what is free
