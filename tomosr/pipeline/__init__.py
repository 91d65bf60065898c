"""From a Recording to a Scan. `read.py` lists the steps in order."""
