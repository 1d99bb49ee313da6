"""Designs, and running them into a store."""
