_target_: tomosr.data.NNFDKDataModule
scans: []           # dense scans to thin, or poor scans to pair with targets; none simulates
targets: []         # for each scan, a good scan or a volume of the same object in the same place
every: null         # the scans to be improved have every K-th view of these
phantoms: 3         # simulated for training and validation; one more is the test
voxels: 1000000     # the most to train on, and again to validate on
jitter: 0.05        # how much the voxels' density and surroundings are varied; 0 is the paper's
steps_per_epoch: 5  # between validations
num_workers: 0      # processes that draw batches; they change no result
