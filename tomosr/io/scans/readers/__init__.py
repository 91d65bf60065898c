"""One reader for each scan format."""
