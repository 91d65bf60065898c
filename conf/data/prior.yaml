_target_: tomosr.data.PriorDataModule
scans: []               # a lab's own dense scans, with init=pretrained; none simulates
validation_scans: null  # reconstructed at each validation; null is 24, or 3 bands of real scans
batch_size: 1           # reconstructions that a step advances
steps_per_epoch: 2500   # between validations
num_workers: 0          # has no effect, as a step needs the network's last result
