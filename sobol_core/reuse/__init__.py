"""Runs that were made for other inputs: where they lie now, and which may test a surrogate."""
