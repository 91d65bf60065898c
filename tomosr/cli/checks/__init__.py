"""What `tomosr check` tries: `operators` against exact answers, and `methods` against the CPU."""
