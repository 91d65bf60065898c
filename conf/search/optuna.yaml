# @package _global_
# Optuna minimises the validation MSE ratio over the ranges given, such as
# 'model.lr=tag(log,interval(1e-4,1e-2))'. Needs the `optuna` extra.
defaults:
  - override /hydra/sweeper: optuna

hydra:
  sweeper:
    direction: minimize
    n_trials: 20
    n_jobs: 1
    sampler: {seed: 0}
