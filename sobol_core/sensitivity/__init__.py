"""The sensitivity stage: what every method shares, and the methods by name."""
