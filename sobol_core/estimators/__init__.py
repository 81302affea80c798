"""Pick-freeze layouts and formulas, and intervals from samples. Nothing here knows a surrogate."""
