"""A study: its file, its sections, and the warnings on it."""
