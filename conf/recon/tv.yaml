# Least squares plus total variation: the best for few or noisy views of a sample with sharp edges.
name: tv
weight: auto  # or a number; larger is smoother. auto chooses by views held out, and prints it
iterations: 200  # steps, each on a subset of the views
nonnegative: true  # no attenuation below 0
start: null  # a volume file on the output grid to begin from; zeros if null
mask: null  # a volume file on the output grid; voxels where it is 0 stay 0
extend: true  # without a mask, also solve for the sample outside the grid, which rays cross too
engine: auto  # direct | fourier (fan and parallel beams); auto takes the quicker that suits the scan
