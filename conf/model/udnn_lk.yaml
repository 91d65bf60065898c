# The paper's UDNN-LK: larger kernels.
defaults: [udnn_paper, _self_]
first_kernel: [12, 19]
kernel: [9, 15]
