# Every view corrects the volume at once: slow to converge, and gentle on noise.
name: sirt
iterations: 200  # more are sharper and noisier
nonnegative: true  # no attenuation below 0
start: null  # a volume file on the output grid to begin from; zeros if null
mask: null  # a volume file on the output grid; voxels where it is 0 stay 0
extend: true  # without a mask, also solve for the sample outside the grid, which rays cross too
engine: auto  # direct | fourier (fan and parallel beams); auto takes the quicker that suits the scan
