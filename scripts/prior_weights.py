"""Write a run's weights as the package ships them: `python -m scripts.prior_weights RUN FILE`."""

import sys
from pathlib import Path

from tomosr.recon.learned.weights import load_prior, save_prior

if __name__ == "__main__":
    run, file = sys.argv[1:]
    save_prior(load_prior(run), Path(file))
