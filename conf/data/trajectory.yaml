_target_: tomosr.data.TrajectoryDataModule
scans: null           # the dense scans; with none, the phantom is simulated
every: 8              # the scans to be improved have every K-th of their views
factor: 8             # 2 | 4 | 8 times as many views come out; it must divide `every`
rows: 32              # a patch's height; null is the whole detector
columns: 64           # and its width
batch_size: 4         # patches a step, for each network
steps_per_epoch: 300  # steps between validations
num_workers: 0        # processes that draw batches; they change no result
