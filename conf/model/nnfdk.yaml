name: nnfdk
hidden: 4      # nodes, each with an FDK filter of its own
optimizer: lm  # lm: Levenberg-Marquardt on voxels | adam: on slabs, through the FDK layer
starts: 8      # random starts that lm tries on a few voxels, to go on from the best; 1 is the paper's
lr: 0.05       # Adam's highest learning rate
