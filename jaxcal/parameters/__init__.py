"""Priors, hyperparameters, the unconstrained space, and optimisation over it."""
