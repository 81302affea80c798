"""Runs that were made elsewhere: their table, the laws of its columns, and checks on them."""
