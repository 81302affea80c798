"""The methods that need no surrogate, one in each module."""
