"""How far a result can be trusted: baselines, scores, and warnings about the input."""
