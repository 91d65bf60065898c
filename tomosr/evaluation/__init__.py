"""Judging a result: held-out data, tuned baselines, and the comparison of a model with them."""
