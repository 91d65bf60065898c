name: unet  # a U-net of five levels
lr: 0.001  # Adam's highest learning rate
precision: auto  # bfloat16 where the hardware has it
width: 64  # channels at the finest level
