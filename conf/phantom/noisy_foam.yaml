_target_: tomosr.simulate.phantoms.noisy_foam.NoisyFoam
seed: 0        # for the voids and the noise
size: 128      # voxels and detector pixels a side
views: 384     # over a full turn
photons: 100   # counts a pixel in air
smallest: 1.5  # radius of the smallest voids, in voxels
largest: 8.0   # and of the largest, up to an eighth of the ball's width
blur: 0.0      # of the optics, as a Gaussian's sigma in pixels
