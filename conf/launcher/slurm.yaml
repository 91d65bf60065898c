# @package _global_
# A Slurm job for each run of a sweep. Needs the `slurm` extra.
defaults:
  - override /hydra/launcher: submitit_slurm

hydra:
  launcher:
    partition: null
    timeout_min: 60
    cpus_per_task: 8
    mem_gb: 32
    gpus_per_node: null
    array_parallelism: 16
