"""One reader a volume format. Each has `read(path, choice)`, which gives a `StoredVolume`."""
