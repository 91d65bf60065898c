# The paper's nn4: two neighbours on each side.
defaults: [nn2, _self_]
inputs: nn4
