"""The hazard families: mathematics only."""
