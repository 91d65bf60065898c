defaults:
  - hydra_settings
  - _self_
  - recon: fdk

input: ???        # a scan
output: ???       # .h5, .tif, .zarr or a folder of slices
dtype: float32    # what is stored: float32 | uint16 | uint8
range: auto       # the values that uint16 or uint8 span: [low,high], or auto for all of them
scan: {}          # any key of a scan description, such as scan.center=auto
grid:             # by default the field of view, in voxels the size of a pixel at the axis
  shape: null     # [z,y,x]
  voxel: null     # mm
  center: null    # [z,y,x] in mm
upsample:         # interpolate more views first
  method: null    # linear | cubic | directional | analytic
  factor: 2       # how many times as many
check: warn       # test each scan against its own views: warn | strict (refuse) | off
overwrite: false  # replace a result that is already there
resume: false     # go on from the last finished slab
backend: auto     # auto | cpu | astra
memory: null      # such as 8GB; by default half of what is free
