"""What every kind of surrogate offers and works in."""
