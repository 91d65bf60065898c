"""The commands, each in a file of its name, and the line that `--help` shows for each."""

COMMANDS = {
    "inspect": "show what was read from a scan: input=SCAN",
    "reconstruct": "reconstruct with no training: input=SCAN output=FILE recon=fdk",
    "train": "train a model, on a simulation unless given scans: experiment=roi output=DIR",
    "predict": "apply a trained model: checkpoint=FILE input=SCAN output=FILE",
    "simulate": "scan a phantom: phantom=foam output=DIR",
    "evaluate": "score a volume: input=VOLUME reference=VOLUME",
    "compare": "rank the training runs under a folder: DIR",
    "check": "show versions, and check this machine and its GPUs",
}
