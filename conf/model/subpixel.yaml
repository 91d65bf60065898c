name: subpixel   # a 3D network on the coarse grid that emits the fine voxels
lr: 0.005        # the highest learning rate
precision: auto  # bfloat16 where the hardware has it
width: 32        # channels
depth: 3         # residual 3x3x3 layers, at most 11
