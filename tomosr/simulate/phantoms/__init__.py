"""One file a `phantom=` choice, and what several share."""
