"""A study: its file, its sections, its stages, and the warnings on it."""
