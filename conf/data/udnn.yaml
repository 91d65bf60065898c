_target_: tomosr.data.UDNNDataModule
scans: null           # the dense scans; with none, the phantom is simulated
every: 4              # the scans to be improved have every K-th of their views
factor: 2             # 2 | 4 times as many views come out; it must divide `every`
views: 16             # measured views in a patch
columns: 96           # its width; null is the whole detector
batch_size: 8         # patches a step
steps_per_epoch: 800  # steps between validations
num_workers: 0        # processes that draw batches; they change no result
