"""The same as `tomosr predict`."""

import sys

from tomosr.cli.main import main

if __name__ == "__main__":
    main(["predict", *sys.argv[1:]])
