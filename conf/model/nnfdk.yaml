name: nnfdk
hidden: 4      # nodes, each with an FDK filter of its own
optimizer: lm  # lm: Levenberg-Marquardt on voxels | adam: on slabs, through the FDK layer
lr: 0.02       # Adam's highest learning rate
