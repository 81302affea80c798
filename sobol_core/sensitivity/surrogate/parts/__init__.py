"""What the surrogate methods are composed of."""
