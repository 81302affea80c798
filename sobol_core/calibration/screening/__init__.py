"""Choosing the inputs to calibrate."""
