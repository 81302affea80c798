"""Testing a surrogate on runs that it has not seen, and the intervals that follow."""
