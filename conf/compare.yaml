defaults:
  - hydra_settings
  - _self_

input: runs    # the folder to search; `tomosr compare DIR` is short for input=DIR
by: mse_ratio  # mse_ratio | mse | psnr | ssim
json: false    # print JSON instead of a table
