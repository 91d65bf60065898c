# Every logged value in the run's metrics.csv, beside TensorBoard's files.
csv:
  _target_: pytorch_lightning.loggers.CSVLogger
  save_dir: ${output}
  name: ""
  version: ""
