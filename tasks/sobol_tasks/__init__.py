"""The side effects: models, the ledger, clusters, tables and the report."""
