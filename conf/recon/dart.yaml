# Segments a sample of a few materials, on a grid finer than the detector; see docs/dart.md.
name: dart
upsample: 2  # the default grid is this many times finer than the detector
levels: auto  # or each material's attenuation in 1/mm, rising, like [0,0.03]
materials: null  # how many, air included; null is 2, or as many as there are levels
correction: auto  # of beam hardening: true | false | auto, which keeps it if it fits better
detector: supersample  # a pixel is the mean over its area; or interpolate, to upsample the sinogram
iterations: 50  # at most; 0 gives SIRT with Otsu's thresholds
soft_iterations: 20  # in which voxels far from every level stay free; this finds thin walls
start_steps: 50  # of SIRT, before the first iteration
steps: 10  # of SIRT, in each iteration
subsets: 10  # a step uses one in this many views
random: 0.03  # the share of all voxels that each iteration frees at random
smoothing: auto  # the neighbours' weight, 0 to 1; auto grows with upsample
seed: 0  # for the random voxels
outline: true  # over a short arc, take one slice's outline to be an ellipse if its shadows fit one
