"""The `sobol` commands: `app.py` declares them, and the other modules do their work."""
