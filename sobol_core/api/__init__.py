"""The public functions of `sobol_core`, and the in-memory driver under them."""
