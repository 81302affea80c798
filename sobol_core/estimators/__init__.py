"""Pick-freeze formulas and their intervals."""
