defaults:
  - hydra_settings
  - _self_

input: ???        # a scan, or a scanner's header alone
scan: {}          # any key of a scan description, such as scan.center=auto
json: false       # print JSON, with every angle
picture: null     # a .png of a projection, a sinogram and the middle slice
check: warn       # test each scan against its own views: warn | strict (refuse) | off
overwrite: false  # replace a picture that is already there
