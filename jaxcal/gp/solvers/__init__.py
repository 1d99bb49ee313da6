"""Solvers for the covariance of the runs: one interface, and a module for each structure."""
