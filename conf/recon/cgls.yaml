# Least squares by conjugate gradients: quick, but with no bound on the values.
name: cgls
iterations: 20  # more are sharper and soon noisier
soften: true  # fit the views as voxels can show them; false is sharper, and rings at edges
start: null  # a volume file on the output grid to begin from; zeros if null
mask: null  # a volume file on the output grid; voxels where it is 0 stay 0
extend: true  # without a mask, also solve for the sample outside the grid, which rays cross too
engine: auto  # direct | fourier (fan and parallel beams); auto takes the quicker that suits the scan
