"""`Problem`: priors, noise and discrepancy assembled into one log-density."""
