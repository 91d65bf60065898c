"""The steps from a recording and its keys to a scan, in the order in which `read.py` takes them."""
