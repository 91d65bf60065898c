# `trainer.*` also takes any other plain argument of Lightning's Trainer.
max_time: 3m       # 90s, 5m, 2h, HH:MM:SS or DD:HH:MM:SS; the learning rate decays over it
max_steps: null    # given alone it replaces max_time, and the run repeats exactly
patience: 12       # stop after this many validations without a better one; null never does
accelerator: auto  # auto | cpu | gpu
devices: 1         # more than one trains with DDP
num_nodes: 1
