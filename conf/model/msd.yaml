name: msd  # the mixed-scale dense network
lr: 0.001  # Adam's highest learning rate
precision: auto  # MS-D always computes in float32
depth: 100  # layers of one channel each
