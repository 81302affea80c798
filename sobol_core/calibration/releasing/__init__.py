"""A search that releases the inputs that screening has fixed."""
