"""Results in words, tables and figures, for the report, the terminal and notebooks alike."""
