_target_: tomosr.data.Noise2InverseDataModule
scans: []             # the noisy scans; none simulates
splits: 4             # subsets of the views; prediction runs the network once for each
slab: 7               # slices that the network sees at once; odd
patch: 64             # pixels a side of a training sample
batch_size: 2         # samples a step
steps_per_epoch: 800  # between validations
num_workers: 0        # processes that draw batches; they change no result
