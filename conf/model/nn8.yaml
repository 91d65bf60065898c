# The paper's nn8: four neighbours on each side.
defaults: [nn2, _self_]
inputs: nn8
