defaults:
  - hydra_settings
  - _self_
  - recon: null

checkpoint: ???    # a model.ckpt, or the run's folder
input: ???         # a scan; or many, as a glob or a NeXus file of many turns
output: ???        # .h5, .tif, .zarr or a folder of slices; for many scans, a folder
output_scan: null  # view upsamplers only: also keep the denser scan, as .h5 (a folder for many)
uncertainty: null  # roi only: also write the expected absolute error, as a volume (a folder for many)
suffix: .h5        # for many scans, the format of each volume: .h5 | .tif | .zarr
dtype: float32     # what is stored: float32 | uint16 | uint8
range: auto        # the values that uint16 or uint8 span: [low,high], or auto for all of them
skip: null         # air: interpolate, with no network, where the input shows only air
scan: {}           # any key of a scan description, such as scan.center=auto
recon: {}          # by default the reconstruction that the model was trained with
grid:              # by default the field of view at the method's own resolution
  shape: null      # [z,y,x]
  voxel: null      # mm
  center: null     # [z,y,x] in mm
device: auto       # where the network runs: auto | cpu | cuda
check: warn        # test each scan against its own views: warn | strict (refuse) | off
overwrite: false   # replace a result that is already there
resume: false      # go on from the last finished slab, or scan
backend: auto      # auto | cpu | astra
memory: null       # such as 8GB; by default half of what is free
