"""The same as `tomosr train`."""

import sys

from tomosr.cli.main import main

if __name__ == "__main__":
    main(["train", *sys.argv[1:]])
