defaults:
  - hydra_settings
  - _self_

backend: auto  # auto also checks each method on the GPU, if there is one; astra insists; cpu leaves it out
