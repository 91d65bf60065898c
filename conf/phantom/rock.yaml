_target_: tomosr.simulate.phantoms.rock.Rock
seed: 0             # for the pores, the grains and the noise
size: 256           # detector columns, in both scans; the overview spans 10 mm
rows: null          # by default a quarter as many; 1 is a single slice
views: null         # in each scan; by default one for each column
zoom: 4             # the zoomed scan's magnification over the overview's; need not be whole
smallest: 1.0       # radius of the smallest pores and grains, in overview voxels
largest: 8.0        # and of the largest
photons: 20000      # counts a pixel in air; null is noise-free
blur: 0.6           # of the detector, as a Gaussian's sigma in pixels
drift: 0.003        # of each pixel's gain since the flat fields, which draws rings
place: [0, 0, 0]    # (z, y, x) mm of the zoom's centre; its description does not tell
turn: 0             # degrees about z by which the sample was remounted for the zoom
tilt: 0             # and degrees by which it then leaned
upside_down: false  # whether it was also turned over
rays: 2             # a side, in each pixel
