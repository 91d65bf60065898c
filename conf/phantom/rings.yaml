_target_: tomosr.simulate.phantoms.rings.Rings
seed: 0        # for the noise
size: 256      # detector pixels, of 0.1 mm
views: 60      # over 180 degrees
photons: null  # counts a pixel in air; null is noise-free
refine: 10     # how many times finer than the detector the truth is
# Each ring's thickness, and the radius of its middle, in pixels.
widths: [10, 5, 3, 1, 0.5, 0.333333, 0.25, 0.2, 0.166667, 0.142857, 0.125]
radii: [115, 100, 88, 78, 68, 58, 48, 38, 28, 18, 8]
