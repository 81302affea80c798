"""What the model-free methods share."""
