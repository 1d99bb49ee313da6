"""`Problem`: priors, and experiments whose simulators, terms and likelihoods make one log-density."""
