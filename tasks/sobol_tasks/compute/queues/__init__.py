"""Job queues. A new one is an entry in `kinds.py`, and a choice of `ComputeSettings.cluster`."""
