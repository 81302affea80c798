"""What each `sobol` command does, given its parsed options."""
