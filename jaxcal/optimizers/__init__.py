"""Optimisers that know nothing of calibration."""
