# The paper's UDNN-32: half the channels.
defaults: [udnn_paper, _self_]
widths: [32, 16]
