_target_: tomosr.simulate.phantoms.foam.Foam
seed: 0               # for the voids and the noise
size: 128             # pixels a side of the overview's detector
zoom: 4               # the zoomed scan's magnification over the overview's; need not be whole
views: null           # in each scan; by default 1.5 for each detector column
smallest: 1.5         # radius of the smallest voids, in overview voxels
largest: 8.0          # and of the largest, up to an eighth of the ball's width
photons: null         # counts a pixel in air; null is noise-free
blur: 0.0             # of the optics, as a Gaussian's sigma in pixels; the paper's is 2
misplaced: [0, 0, 0]  # (z, y, x) overview voxels by which the zoom is not where it says
