"""`jobs = "per_run"`: each run is a job of its own, which outlives the driver."""
