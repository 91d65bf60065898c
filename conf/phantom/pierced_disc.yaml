_target_: tomosr.simulate.phantoms.pierced_disc.PiercedDisc
seed: 0         # for the disc's size, place, material and holes, the arc's start, and the noise
size: 512       # detector pixels, over 80 mm at the axis
arc: 60         # degrees
step: 0.5       # degrees between views
holes: 14
oval: 1.0       # the disc's short axis over its long one
photons: 30000  # counts a pixel in air; null is noise-free
