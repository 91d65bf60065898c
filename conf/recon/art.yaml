# One view after another corrects the volume (SART): good for few views.
name: art
iterations: 10  # passes over all the views
relaxation: 0.5  # the share of each correction that is applied, below 2; lower it for noisy scans
nonnegative: true  # no attenuation below 0
soften: true  # fit the views as voxels can show them; false is sharper, and rings at edges
start: null  # a volume file on the output grid to begin from; zeros if null
mask: null  # a volume file on the output grid; voxels where it is 0 stay 0
extend: true  # without a mask, also solve for the sample outside the grid, which rays cross too
