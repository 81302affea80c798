"""One call on a campaign: its stages, its ledger and its Prefect server."""
