"""The paper's methods A and B: a 2D network, applied slice by slice."""
