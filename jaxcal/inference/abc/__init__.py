"""Approximate Bayesian computation: keep the parameters whose simulated data come close to the field's."""
