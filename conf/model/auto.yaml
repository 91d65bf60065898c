# The network that the experiment and its data call for. `model.*` also takes that network's keys.
name: auto
lr: null          # the method's own
precision: auto   # auto | float32 | bfloat16
