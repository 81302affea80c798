"""Kriging with separable kernels, and the Sobol' indices of what it fits."""
