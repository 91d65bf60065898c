"""From the command line to a config of plain values, once or as a sweep."""
