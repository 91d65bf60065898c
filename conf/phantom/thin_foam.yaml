_target_: tomosr.simulate.phantoms.thin_foam.ThinFoam
seed: 0         # for the cells and the noise
size: 256       # detector pixels, of 0.1 mm
views: 180      # over 180 degrees
photons: 20000  # counts a pixel in air; null is noise-free
refine: 8       # how many times finer than the detector the truth is
cell: 20.0      # a cell's rough diameter, in pixels
thinnest: 0.5   # of the walls, in pixels
thickest: 2.5
