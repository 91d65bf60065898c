"""How far a result can be trusted: baselines, scores, and the expected error."""
