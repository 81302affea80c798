"""Point sets in the unit cube, and measures of their quality."""
