"""What is made from a ledger: results, exports and the report."""
