"""The SQLite file that holds a campaign: calls, models, analyses, blocks and runs."""
