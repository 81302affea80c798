"""Screening, objectives and efficient global optimisation."""
