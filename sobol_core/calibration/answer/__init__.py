"""What a calibration concludes: the best point, the near-optimal ranges and the doubts."""
