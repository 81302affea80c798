"""The loop on the ledger, and the Prefect tasks that turn it."""
