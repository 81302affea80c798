"""Fanning runs out over Dask: on this machine, an existing scheduler, or a job queue."""
