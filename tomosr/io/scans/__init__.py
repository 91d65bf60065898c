"""Reading scans: descriptions, headers, and one reader a maker."""
