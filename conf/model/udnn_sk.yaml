# The paper's UDNN-SK: smaller kernels.
defaults: [udnn_paper, _self_]
first_kernel: [8, 15]
kernel: [5, 11]
