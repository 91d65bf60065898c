_target_: tomosr.simulate.phantoms.head.Head
seed: 0        # for the object and the noise; training uses the seeds after it
size: 128      # detector columns, over 320 mm
rows: 128      # detector rows, of the same pitch
views: 360     # of the dense scan, over a full turn; the sparse one has every eighth
photons: null  # counts a pixel in air; null is noise-free
