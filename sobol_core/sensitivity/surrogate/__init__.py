"""The surrogate methods, one in each module."""
