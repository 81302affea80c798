"""Words, tables and figures put together, for the report and for notebooks."""
