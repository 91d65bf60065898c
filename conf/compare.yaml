defaults:
  - hydra_settings
  - _self_

input: runs        # the folder to search; `tomosr compare DIR` is short for input=DIR
by: val_mse_ratio  # validation's score; or the test's mse_ratio | mse | psnr | ssim
json: false        # print JSON instead of a table
