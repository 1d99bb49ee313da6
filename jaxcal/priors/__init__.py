"""Priors, settings that are fixed or free, and the map from a real vector onto them."""
