# A pretrained network that alternates with steps towards the views: for few views or a low dose.
name: learned
weights: v1  # shipped with tomosr; or a run of `tomosr train experiment=prior`, or a .safetensors file
iterations: 12  # passes of the network
blend: auto  # or four amounts of last touches; auto fits them to views held out, and prints them
precision: auto  # auto | float32 | bfloat16
start: null  # a volume file on the output grid to begin from; zeros if null
mask: null  # a volume file on the output grid; voxels where it is 0 stay 0
extend: true  # without a mask, also solve for the sample outside the grid, which rays cross too
engine: auto  # direct | fourier (fan and parallel beams); auto takes the quicker that suits the scan
