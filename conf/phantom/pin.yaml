_target_: tomosr.simulate.phantoms.pin.Pin
seed: 0         # for the object and the noise; training uses the seeds after it
size: 512       # detector columns, over 2 mm
rows: 64        # thin slices, spread over the height
views: 361      # of the dense scan, from 0 to 180 degrees; the sparse one has every fourth
photons: 10000  # counts a pixel in air; null is noise-free
deposits: 40    # in the pin
bubbles: 4      # in the droplet
