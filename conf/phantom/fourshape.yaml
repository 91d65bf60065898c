_target_: tomosr.simulate.phantoms.fourshape.Fourshape
seed: 0          # for the shapes and the noise
size: 128        # voxels and detector pixels a side
views: 32        # over a full turn
photons: null    # counts a pixel in air; null is noise-free
cone_angle: 5.7  # degrees, from the detector's bottom to its top
