"""What is calibrated against what: settings, observations, objective, domain and runs."""
