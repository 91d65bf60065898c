defaults:
  - hydra_settings
  - _self_

backend: auto  # auto also checks ASTRA if there is a GPU; astra insists on it; cpu leaves it out
