# The paper's nn2+ana: the two neighbours and their analytic interpolation.
defaults: [nn2, _self_]
inputs: nn2+ana
