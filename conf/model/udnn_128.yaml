# The paper's UDNN-128: twice the channels.
defaults: [udnn_paper, _self_]
widths: [128, 64]
