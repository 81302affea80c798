"""The user's model: its settings, its fingerprint, and the processes that run it."""
