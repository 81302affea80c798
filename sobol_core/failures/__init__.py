"""Failed runs: codes that stand for them, where they lie, and when they are too many."""
