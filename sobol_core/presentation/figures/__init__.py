"""Matplotlib figures of a view. None of them touches pyplot or its global state."""
