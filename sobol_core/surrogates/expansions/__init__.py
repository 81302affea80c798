"""Linear models on tensor products of orthonormal functions, and their variance analysis."""
