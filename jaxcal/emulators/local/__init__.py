"""Kriging from each point's neighbours."""
