_target_: tomosr.simulate.phantoms.defrise.Defrise
seed: 0           # for the discs and the noise
random: true      # vary the discs' density, width and lean; false is the standard phantom
size: 128         # voxels and detector pixels a side
views: 360        # over a full turn
photons: null     # counts a pixel in air; null is noise-free
cone_angle: 29.3  # degrees, from the detector's bottom to its top
