"""Runs that were made elsewhere: their table, the distributions of its columns, and checks on them."""
