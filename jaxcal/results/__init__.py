"""Posteriors, estimates, prediction, diagnostics and files."""
