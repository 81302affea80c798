"""Telling the platform's failures from the model's, before any is stored."""
