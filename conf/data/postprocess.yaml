_target_: tomosr.data.PostprocessDataModule
scans: []           # dense scans to thin, or poor scans to pair with targets; none simulates
targets: []         # for each scan, a good scan or a volume of the same object in the same place
every: null         # the scans to be improved have every K-th view of these
phantoms: 3         # simulated for training and validation; one more is the test
slab: null          # slices that the network sees at once; odd. By default 1, or 5 after TV
patch: 64           # pixels a side of a training sample
batch_size: 2       # samples a step
steps_per_epoch: 800  # between validations
num_workers: 0      # processes that draw batches; they change no result
