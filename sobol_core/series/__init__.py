"""Series that carry an axis of numbers or dates, which may differ from run to run."""
