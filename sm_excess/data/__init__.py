"""From formulas and the user's data to checked arrays."""
